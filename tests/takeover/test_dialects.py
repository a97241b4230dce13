"""A caller that is taken over gets what the method it named would give."""

import numpy as np
import pytest
import scipy.optimize as so
from scipy import sparse

from scipy_penalty import patch_scipy
from scipy_penalty._compat import has_scipy
from tests.takeover.examples import BOWL, CONFLICT, DISC, NAMED, VALLEY, Model

each_method = pytest.mark.parametrize("method", NAMED)


def ours(*args, solve="minimize", **arguments):
    with patch_scipy() as patch:
        result = getattr(so, solve)(*args, **arguments)
    assert len(patch.calls) == 1
    return result


def stop(intermediate_result):
    raise StopIteration


def untested(*_):
    raise AssertionError("the named method never calls this")


def kind_of(value):
    if isinstance(value, list):
        return list(map(kind_of, value))
    return (value.dtype, value.shape) if isinstance(value, np.ndarray) else type(value)


@pytest.mark.skipif(not has_scipy("1.16"), reason="older ones give some methods no state")
@pytest.mark.parametrize("bounds", [None, [(0, 1)] * 2])
@each_method
def test_every_field_has_the_type_that_the_method_gives_it(method, bounds):
    def fields(solve):
        states, points = [], []
        given = BOWL | {"method": method, "bounds": bounds}
        solve(**given, callback=lambda x, *_: points.append(x))
        result = solve(
            **given, callback=lambda intermediate_result: states.append(intermediate_result)
        )
        state = {f"state.{name}": value for name, value in states[0].items()}
        return {**result, **state, "point": points[0]}

    found = fields(ours)
    for name, value in fields(so.minimize).items():
        # These hold a NumPy or a Python number, depending on the path that SciPy's solve took.
        if type(value) is float:
            assert isinstance(found[name], float), name
        elif name not in ("state.status", "state.message", "state.success", "state.niter"):
            assert kind_of(found[name]) == kind_of(value), name


@each_method
def test_a_success_has_the_methods_fields_and_status(method):
    result, theirs = ours(**BOWL, method=method), so.minimize(**BOWL, method=method)
    assert result.keys() >= theirs.keys() and result.success
    assert result.status in ((1, 2) if method == "trust-constr" else (theirs.status,))
    assert type(result.status) is int
    assert result.x == pytest.approx([0.5**0.5] * 2)


@each_method
def test_a_limit_has_the_methods_status_and_meaning(method):
    limited = VALLEY | {"method": method, "options": {"maxiter": 7}}
    result = ours(**limited)
    assert (result.success, result.status) == (False, so.minimize(**limited).status)
    assert result.nfev <= 7 if method == "COBYLA" else result.nit == 7


@pytest.mark.parametrize(("method", "status"), [("SLSQP", 99), ("trust-constr", 3), ("COBYQA", 3)])
def test_stop_iteration_has_the_methods_status(method, status):
    result = ours(**VALLEY, method=method, callback=stop)
    assert (result.success, result.status, result.nit) == (False, status, 1)


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])
def test_failures_have_codes_that_the_method_knows(method):
    assert ours(**CONFLICT, method=method).status == 4
    for fun in lambda x: np.nan, lambda x: -x[0]:
        result = ours(fun, [1.0], method=method, bounds=[(0, None)])
        assert (result.success, result.status) == (False, 8 if method == "SLSQP" else 0)


@each_method
def test_only_trust_constr_passes_the_state_and_obeys_true(method):
    seen = []
    result = ours(**VALLEY, method=method, callback=lambda *args: seen.append(args) or True)
    if method == "trust-constr":
        ((x, state),) = seen
        assert result.status == 3 and state.keys() >= {"tr_radius", "grad", "v", "status"}
        assert state.jac[0] == pytest.approx(-2 * x[None], abs=1e-6)
    else:
        assert result.success and list(map(len, seen)) == [1] * result.nit


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_jac_of_trust_constr_lists_the_constraints_jacobians(is_sparse):
    given = BOWL | {"constraints": [DISC, so.LinearConstraint([1, 2], ub=9)]}
    options = {"sparse_jacobian": is_sparse}
    result = ours(**given, method="trust-constr", bounds=[(0, 5)] * 2, options=options)
    assert [sparse.issparse(block) for block in result.jac] == [is_sparse] * 3
    balance = result.grad + sum(block.T @ v for block, v in zip(result.jac, result.v, strict=True))
    assert balance == pytest.approx([0, 0], abs=1e-5)


@each_method
@pytest.mark.parametrize("tol", [None, 0])
def test_a_model_is_left_at_the_answer_and_every_call_is_counted(method, tol):
    model = Model()
    result = ours(**model.problem(), method=method, tol=tol)
    assert result.success and result.x == pytest.approx([0.5**0.5] * 2)
    assert (model.x.tolist(), model.calls) == (result.x.tolist(), result.nfev)


@each_method
def test_tol_trades_accuracy_for_steps(method):
    flat = BOWL | {"fun": lambda x: np.sum((x - 0.5) ** 4), "method": method}
    loose, tight = ours(**flat, tol=1e-2), ours(**flat, tol=1e-14)
    assert loose.success and tight.success
    assert loose.nit < tight.nit and tight.fun < 1e-10 and loose.fun < 1e-4


def test_a_tolerance_beyond_the_noise_is_no_failure():
    noisy = BOWL | {"fun": lambda x: np.float32((x - 2) @ (x - 2))}
    assert ours(**noisy, options={"ftol": 1e-20}).x == pytest.approx([0.5**0.5] * 2, abs=1e-3)


@pytest.mark.parametrize(("gtol", "status"), [(1e-5, 1), (1e-30, 2)])
def test_status_1_of_trust_constr_means_that_gtol_is_met(gtol, status):
    result = ours(**VALLEY, method="trust-constr", options={"gtol": gtol})
    assert result.success and result.status == status
    assert (result.optimality < gtol) == (status == 1)


def test_another_methods_option_is_unknown():
    with pytest.warns(so.OptimizeWarning, match="Unknown solver options: maxfev") as caught:
        assert ours(**BOWL, options={"maxfev": 1}).success
    assert caught[0].filename == __file__


def test_derivatives_that_the_method_ignores_are_not_called():
    disc = so.NonlinearConstraint(DISC["fun"], 0, 9, jac=untested, hess=untested)
    given = BOWL | {"constraints": [disc, DISC | {"jac": untested}], "hess": untested}
    assert ours(**given, method="COBYLA", jac=untested).success
    assert ours(
        lambda x: (x @ x, None), [1, 0], method="COBYQA", jac=True, constraints=disc
    ).success
    assert ours(**BOWL, method="SLSQP", hess=untested).success
    assert disc.jac is disc.hess is untested


@pytest.mark.parametrize("method", ["COBYLA", "COBYQA"])
def test_f_target_ends_the_solve_at_a_feasible_point(method):
    result = ours(**VALLEY, method=method, options={"f_target": 1})
    assert (result.success, result.status) == (True, 1)
    assert 0.1 < result.fun <= 1 and result.maxcv <= 1e-6


def test_disp_prints_the_ending_alone(capsys):
    result = ours(**BOWL, options={"disp": True})
    assert capsys.readouterr().out.startswith("Optimization terminated successfully")
    ours(**BOWL, options={"disp": True, "iprint": 2})
    assert capsys.readouterr().out.split("Optimization")[0].count("\n") == result.nit + 1


@pytest.mark.parametrize("audit", [False, True])
def test_fmin_slsqp_returns_its_tuple(audit, capsys):
    given = {
        "eqcons": [lambda x, a: x[2] - a], "f_ieqcons": lambda x, a: [a - x[0]], "args": (1.0,),
        "fprime_ieqcons": lambda x, a: [[-1, 0, 0]], "bounds": [(0, 9), (0, 1.5), (0, 9)],
    }  # fmt: skip
    problem = (lambda x, a: (x - 2 * a) @ (x - 2 * a)), np.zeros((3, 1))
    with patch_scipy(audit) as patch:
        x, fun, nit, status, message = so.fmin_slsqp(*problem, **given, full_output=1, disp=0)
        assert capsys.readouterr().out == ""
        assert so.fmin_slsqp(*problem, **given) == pytest.approx(x)
        assert so.fmin_slsqp(so.rosen, [-1.2, 1], iter=2, full_output=True)[2:4] == (2, 9)
    assert (*x, fun, status) == pytest.approx((1, 1.5, 1, 2.25, 0))
    assert nit > 0 and message == "Optimization terminated successfully"
    assert capsys.readouterr().out.count(message) == 1
    assert [call.ok for call in patch.calls] == [True, True, False]


@pytest.mark.parametrize("audit", [False, True])
def test_fmin_cobyla_returns_the_point(audit):
    with patch_scipy(audit) as patch:
        x = so.fmin_cobyla(
            lambda x, a: a * x[0], [0, 0], lambda x, r: r - np.dot(x, x), (-1,), (4,)
        )
    assert x == pytest.approx([2, 0], abs=2e-2) and patch.calls[0].ok
