"""Shadow prices, sensitivities and relaxations, and the doubts that come with them."""

import pickle

import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from scipy_penalty import Block, BlockSum, analyze, minimize
from scipy_penalty._linalg import ldl

SQUARE, LINEAR = np.array([0.02, 0.05, 0.04]), np.array([10.0, 22, 19])


def dispatch(demand=400.0, cap=200.0, most=110.0, units=np.ones(3), money=1.0):  # noqa: B008
    rows = [
        {"type": "eq", "fun": lambda x: (x / units).sum() - demand, "name": "demand"},
        {"type": "ineq", "fun": lambda x: cap - x[0] / units[0], "name": "<line>"},
        LinearConstraint([0, 1, 1] / units, ub=900),
    ]
    return {
        "fun": lambda x: money * (SQUARE @ (x / units) ** 2 + LINEAR @ (x / units)),
        "constraints": rows,
        "bounds": Bounds(0, [np.inf, np.inf, most] * units),
    }


def analysed(x0, **call):
    return analyze(x=minimize(x0=x0, **call), **call)


@pytest.mark.parametrize("seed", range(5))
def test_prices_and_sensitivities_in_any_units(seed):
    rng = np.random.default_rng(seed)
    scaled = {
        "units": 10 ** rng.uniform(-seed, seed, 3),
        "money": 10 ** rng.uniform(-2 * seed, 2 * seed),
    }
    analysis = analysed(100 * scaled["units"], **dispatch(**scaled))
    wanted = [31], [13], [0], np.array([0, 0, -3.2]) / scaled["units"]
    for found, prices in zip(analysis.shadow_prices, wanted, strict=True):
        assert_allclose(found / scaled["money"], prices, 1e-4)
    slopes = analysis.sensitivity(lambda p: dispatch(*p, **scaled), [400, 200, 110])
    assert_allclose(
        slopes / scaled["units"][:, None], [[0, 1, 0], [1, -1, -1], [0, 0, 1]], atol=1e-5
    )


def test_another_solvers_answer_serves():
    answer = so.minimize(x0=[100.0] * 3, method="SLSQP", **dispatch())
    assert_allclose(analyze(x=answer, **dispatch()).shadow_prices[0], 31, 1e-3)


@pytest.mark.parametrize("jac", [None, lambda x, c: c])
def test_sensitivity_along_a_curved_constraint(jac):
    cost, circle = np.array([3.0, 4.0]), {"type": "eq", "fun": lambda x: x @ x - 1}
    analysis = analysed(
        [1.0, 0.0], fun=lambda x, c: c @ x, args=(cost,), jac=jac, constraints=circle
    )
    wanted = (np.outer(cost, cost) / 25 - np.eye(2)) / 5
    assert_allclose(analysis.sensitivity(lambda c: {"args": (c,)}, cost), wanted, 1e-4)


@pytest.mark.parametrize(("p", "width"), [(2020.0, 1.0), (0.0, 1e-6), (1e-9, 1e-9)])
def test_sensitivity_to_a_parameter_in_any_units(p, width):
    analysis = analyze(lambda x, q: (x[0] - np.exp((q - p) / width)) ** 2, [1.0], args=(p,))
    with np.errstate(over="ignore", invalid="ignore"):
        assert_allclose(analysis.sensitivity(lambda q: {"args": (q[0],)}, p), 1 / width, 1e-3)


@pytest.mark.parametrize("has_hessian", [True, False])
def test_a_large_sparse_problem_takes_a_few_factorisations(has_hessian, monkeypatch):
    n = 20_000
    rows = sparse.diags_array([1.0, 2.0], offsets=[0, 1], shape=(n, n), format="csr")[::2]

    def posed(p):
        hess = (lambda x: sparse.eye_array(n)) if has_hessian else None
        return {
            "fun": lambda x: x @ x / 2,
            "jac": lambda x: x,
            "hess": hess,
            "constraints": LinearConstraint(rows, p[0]),
        }

    count, factorise = [], ldl._Deferred.factorise
    monkeypatch.setattr(
        ldl._Deferred, "factorise", lambda *given: count.append(1) or factorise(*given)
    )
    analysis = analyze(x=np.tile([1.0, 2.0], n // 2), **posed([5.0]))
    assert_allclose(analysis.shadow_prices[0], 1.0)
    assert_allclose(analysis.sensitivity(posed, [5.0])[:, 0], np.tile([0.2, 0.4], n // 2), 1e-6)
    assert len(count) <= 4 and "and 9,940 more" in str(analysis)


def test_blocks_bring_their_own_rows():
    cap = {"type": "ineq", "fun": lambda z: 1 - z[0], "name": "cap"}
    total = BlockSum(
        [Block(lambda z: (z[0] - 3) ** 2, [0], constraints=cap), Block(lambda z: z @ z, [1])]
    )
    analysis = analyze(total, [1, 0])
    assert_allclose(analysis.shadow_prices[0], 4)
    assert "blocks[0].cap" in str(analysis)


RANDOM = np.random.default_rng(0)
LINE = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 2}
DOUBTFUL = {
    "not a solution: a feasible|not a solution: its relative": {"x": [2, 0], "constraints": LINE},
    "infeasible, as row 0": {"x": [0, 0], "constraints": LINE},
    "breaks its bounds": {"x": [-1, 0], "bounds": Bounds(0, 1)},
    "not unique": {"x": [1, 1], "constraints": [LINE, LinearConstraint([2, 2], 4)]},
    "weakly active: row 0": {"x": [0, 0], "constraints": LinearConstraint([1, 1], 0)},
    r"weakly active: the bound of x\[1\]": {"x": [0, 0], "bounds": [(None, None), (0, 1)]},
    "on a kink of `fun`": {"x": [0, 0], "fun": lambda x: x @ x + abs(x[0])},
    "too noisy": {
        "x": [1, 1],
        "constraints": LINE,
        "fun": lambda x: x @ x + 3e-2 * RANDOM.normal(),
    },
}


@pytest.mark.parametrize(("words", "given"), DOUBTFUL.items())
def test_a_doubtful_price_is_never_given_in_silence(words, given):
    analysis = analyze(**{"fun": lambda x: x @ x} | given)
    with pytest.warns(OptimizeWarning, match=words) as caught:
        assert analysis.shadow_prices is not None
        assert analysis.shadow_prices is not None
    assert len(caught) == 1 and caught[0].filename == __file__
    assert analysis.notes[0] in " ".join(str(analysis).split())


def reactor():
    balance = NonlinearConstraint(lambda x: x[1] - x[0] * np.exp(-x[0]), 0, 0)
    balance.name = "balance"
    rows = [
        balance,
        {"type": "ineq", "fun": lambda x: x[1] - 0.9, "name": "yield"},
        {"type": "ineq", "fun": lambda x: 50 - x.sum(), "name": "budget"},
    ]
    return {"fun": lambda x: x[0], "bounds": [(0, 10), (0, 1)], "constraints": rows}


def test_how_far_a_constraint_must_give():
    result = minimize(x0=[0.5, 0.2], **reactor())
    assert '"balance" and "yield" cannot hold' in result.message and "budget" not in result.message
    assert f"is off by {result.maxcv:.1e}" in result.message
    analysis = analyze(x=result, **reactor())
    assert analysis.relaxation("yield") == analysis.relaxation(1) == pytest.approx(0.9 - 1 / np.e)
    assert analysis.relaxation("balance") == pytest.approx(0.9 - 1 / np.e)
    assert analysis.relaxation("budget") == np.inf
    assert analysed([100.0] * 3, **dispatch()).relaxation("demand") == pytest.approx(0, abs=1e-6)
    with pytest.raises(ValueError, match="`which`.*mean 'yield'"):
        analysis.relaxation("yeild")


def test_work_is_done_when_asked_for_once_and_survives_pickling():
    calls, call = [], dispatch()
    analysis = analyze(
        x=[200, 90, 110], **call | {"fun": lambda x: calls.append(1) or call["fun"](x)}
    )
    assert not calls
    text, spent = str(analysis), len(calls)
    analysis.shadow_prices[0][:] = 0
    assert len(calls) == spent and analysis.relaxation("<line>") < 1e-6
    stored = pickle.dumps(analysis)
    again = pickle.loads(stored)
    assert (
        b"scipy_penalty._" not in stored
        and str(again) == text
        and again.relaxation("<line>") < 1e-6
    )
    assert_allclose(again.shadow_prices[0], 31)
    with pytest.raises(RuntimeError, match="Call `analyze` again"):
        again.interval(0)


def test_a_problem_that_pickles_can_be_analysed_further():
    again = pickle.loads(pickle.dumps(analyze(so.rosen, [1, 1])))
    assert_allclose(again.covariance, np.linalg.inv(so.rosen_hess([1.0, 1.0])), 1e-4)


def test_the_tables_name_the_constraints_and_html_escapes_them():
    analysis = analyze(x=[200, 90, 110], **dispatch())
    lines = [line.split() for line in str(analysis).splitlines()]
    assert ["demand", "0", "0", "0", "0", "31"] in lines
    assert ["constraints[2]", "200", "-inf", "900", "700", "0"] in lines
    assert "&lt;line&gt;" in analysis._repr_html_() and "<line>" not in analysis._repr_html_()


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda a: a.interval(3), "`g`"),
        (lambda a: a.interval(0, 95), "`level`"),
        (lambda a: a.sensitivity(lambda p: {"demand": p}, [1]), "`pose`"),
        (lambda a: a.sensitivity(lambda p: {"constraints": ()}, [1]), "`pose`"),
        (lambda a: analyze(sum, [np.nan]), "`x`"),
    ],
)
def test_bad_input_is_named(ask, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ask(analyze(x=[200, 90, 110], **dispatch()))


@pytest.mark.filterwarnings("ignore:x is not a solution")
def test_a_trace_species_is_not_on_its_bound():
    energies = np.array([0.0, 2.0, 13.0])
    shares = np.exp(-energies) / np.exp(-energies).sum()
    analysis = analyze(
        lambda n: n @ (energies + np.log(n)),
        shares * [1, 1, 1.001] / (shares @ [1, 1, 1.001]),
        bounds=[(1e-12, None)] * 3,
        constraints={"type": "eq", "fun": lambda n: n.sum() - 1},
    )
    assert not analysis.shadow_prices[1].any()
