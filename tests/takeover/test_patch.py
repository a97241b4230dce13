"""Which calls a patch reaches, and that undoing it restores everything."""

import inspect
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import pytest
import scipy.optimize as so

import scipy_penalty
from scipy_penalty import patch_scipy
from tests.takeover.examples import BOWL, DISC, NAMED, TINY

FLOOR = {"type": "ineq", "fun": lambda x: x[0] - 3, "jac": lambda x: [1.0, 0.0]}
BOX = {"constraints": (), "bounds": [(0, 1)] * 2}


def functions():
    return so.minimize, so.fmin_slsqp, so.fmin_cobyla


def client(monkeypatch, name):
    module = ModuleType(name)
    exec("from scipy.optimize import fmin_slsqp, minimize as _solve", vars(module))
    monkeypatch.setitem(sys.modules, name, module)
    return module


@pytest.mark.parametrize(
    ("changes", "is_taken"),
    [
        *(({"method": method}, True) for method in (*NAMED, "slsqp", None)),
        *((BOX | {"method": method}, method in NAMED[:3]) for method in (*NAMED, "TNC", None)),
        ({"method": "SLSQP", "constraints": None}, False),
        ({"method": scipy_penalty.auglag}, False),
        ({"constraints": {}}, False),
    ],
)
def test_only_constrained_calls_are_taken(changes, is_taken):
    with patch_scipy() as patch:
        assert so.minimize(**BOWL | changes).success
    assert len(patch.calls) == is_taken


def test_a_record_names_the_callers_line():
    with patch_scipy() as patch:
        result, line = so.minimize(**TINY), inspect.currentframe().f_lineno
    assert result.x == pytest.approx([1, 1])
    assert [call.where for call in patch.calls] == [f"{__file__}:{line}"]
    assert f"test_patch.py:{line}  SLSQP, 1 call\n  1 solved" in str(patch)


def test_modules_are_reached_and_restored_whenever_they_imported(monkeypatch):
    before, early = functions(), client(monkeypatch, "early")
    with patch_scipy() as patch:
        late, kept = client(monkeypatch, "late"), so.minimize
        for module in early, late:
            assert module._solve(**TINY).x == pytest.approx([1, 1])
    assert functions() == before
    assert all((module._solve, module.fmin_slsqp) == before[:2] for module in (early, late))
    assert kept(**TINY).x == pytest.approx([2, 0]) and len(patch.calls) == 2


def test_patches_nest_and_end_in_any_order():
    before = functions()
    with patch_scipy() as outer:
        with patch_scipy(audit=True) as inner:
            assert so.minimize(**TINY).x == pytest.approx([2, 0])
        assert so.minimize(**TINY).x == pytest.approx([1, 1])
        with patch_scipy() as last:
            outer.undo()
            so.minimize(**TINY)
    assert [len(patch.calls) for patch in (outer, inner, last)] == [1, 1, 1]
    assert functions() == before


def test_the_packages_own_calls_stay_scipys():
    """COBYLA projects its start with SLSQP, which must not be taken over either."""
    plane = so.LinearConstraint([[1, 1], [1, -1]], [3, 0], [4, 1])
    with patch_scipy() as patch:
        assert scipy_penalty.minimize(**TINY, method="SLSQP").x == pytest.approx([2, 0])
        assert scipy_penalty.compare(**TINY).results["SLSQP"].x == pytest.approx([2, 0])
        scipy_penalty.minimize(**BOWL | {"constraints": plane}, method="COBYLA")
    assert patch.calls == []


def test_threads_inner_solves_and_basinhopping_are_reached():
    def outer(x):
        return so.minimize(**BOWL).fun + x @ x

    with patch_scipy() as patch, ThreadPoolExecutor(1) as thread:
        assert thread.submit(so.minimize, **TINY).result().x == pytest.approx([1, 1])
        so.basinhopping(BOWL["fun"], [0, 0], 1, minimizer_kwargs={"constraints": DISC})
        assert [call.where.startswith(__file__) for call in patch.calls] == [False, True, True]
        calls = so.minimize(outer, [1], method="SLSQP", bounds=[(1, 2)]).nfev
    assert len(patch.calls) == 4 + calls


@pytest.mark.parametrize("audit", [False, True])
def test_one_shot_iterables_are_read_once(audit):
    once = {"constraints": iter([DISC]), "bounds": zip([0, 0], [0.5, 2], strict=True)}
    with patch_scipy(audit) as patch:
        assert so.minimize(**BOWL | once).x == pytest.approx([0.5, 0.75**0.5], abs=1e-4)
    assert patch.calls[0].ok


def test_a_stand_in_looks_like_its_function():
    signatures = list(map(inspect.signature, functions()))
    with patch_scipy():
        assert list(map(inspect.signature, functions())) == signatures
        assert pickle.loads(pickle.dumps(so.minimize)) is so.minimize
        with pytest.raises(TypeError, match="minimize.*'constraint'"):
            so.minimize(**BOWL, constraint=DISC)


@pytest.mark.parametrize(
    "search",
    [
        lambda box: so.shgo(BOWL["fun"], box, constraints=[DISC], n=8),
        lambda box: so.dual_annealing(
            BOWL["fun"], box, maxiter=2, seed=0, minimizer_kwargs={"method": "SLSQP", "bounds": box}
        ),
        lambda box: so.differential_evolution(
            BOWL["fun"], box, maxiter=3, seed=0, constraints=so.LinearConstraint([1, 1], ub=2**0.5)
        ),
    ],
    ids=["shgo", "dual_annealing", "differential_evolution"],
)
def test_the_local_solves_of_the_global_solvers_are_reached_and_let_go(search):
    box = [(0, 0.5**0.5)] * 2
    with patch_scipy() as patch:
        assert search(box).x == pytest.approx([0.5**0.5] * 2, abs=1e-5)
    assert patch.calls and all(call.ok and call.where.startswith(__file__) for call in patch.calls)
    modules = [sys.modules[f.__module__] for f in (so.shgo, so.dual_annealing)]
    assert all(module.minimize is so.minimize for module in modules)


UNREADABLE = {
    "a Hessian's diagonal as a row": {
        "method": "trust-constr", "jac": lambda x: 2 * (x - 2), "hess": lambda x: [[2.0, 2.0]],
        "constraints": so.LinearConstraint([1, 1], ub=1),
    },
    "a negative budget": {"options": {"maxiter": -1}},
    "a step of zero": {"jac": lambda x: 2 * (x - 2), "options": {"eps": 0}, "constraints": FLOOR},
}  # fmt: skip


@pytest.mark.parametrize("changes", UNREADABLE.values(), ids=UNREADABLE)
def test_a_call_that_only_scipy_reads_is_left_to_it_with_one_warning(changes):
    theirs = so.minimize(**BOWL | changes)
    with patch_scipy() as patch, pytest.warns(so.OptimizeWarning, match="SciPy has") as caught:
        results = [so.minimize(**BOWL | changes) for _ in range(2)]
    assert all(result.x.tolist() == theirs.x.tolist() for result in results)
    assert [(each.filename, "ValueError" in str(each.message)) for each in caught] == [
        (__file__, True)
    ]
    assert [call.ok for call in patch.calls] == [None, None] and "2 left to SciPy" in str(patch)


def test_a_call_that_neither_reads_raises_scipys_error():
    with patch_scipy(), pytest.raises(ValueError, match="Unknown constraint type 'le'"):
        so.minimize(**BOWL | {"constraints": DISC | {"type": "le"}})


def test_the_models_own_exception_is_not_tried_again():
    calls = []

    def fun(x):
        calls.append(x)
        raise ValueError("diverged")

    with patch_scipy(), pytest.raises(ValueError, match="diverged"):
        so.minimize(**BOWL | {"fun": fun})
    assert len(calls) == 1


def test_audit_must_be_a_flag():
    with pytest.raises(TypeError, match="`audit`"):
        patch_scipy("no")
