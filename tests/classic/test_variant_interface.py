"""What every variant owes to the caller of `minimize`."""

import pickle
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

import scipy_penalty
from scipy_penalty import minimize
from scipy_penalty._classic.inner import SOLVERS
from scipy_penalty._classic.parameters import READERS
from scipy_penalty._classic.variants import VARIANTS

PAGE = Path(__file__).parents[2] / "docs" / "published-algorithms.md"
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
INTERIOR = [name for name, (method, _) in VARIANTS.items() if method == "barrier"]
PENALTIES = [name for name in VARIANTS if name not in INTERIOR]
OPTIONS = ("variant", *READERS)
QUICK = [name for name in VARIANTS if name != "flow"]


def slope(x):
    return -3 * x[0] - 4 * x[1]


def solve(variant, fun=slope, x0=(0.1, 0.2), options=None, **arguments):
    arguments.setdefault("constraints", DISC)
    return minimize(fun, x0, options={"variant": variant, **(options or {})}, **arguments)


@pytest.mark.parametrize("variant", VARIANTS)
def test_result_and_history(variant):
    seen = []
    result = solve(variant, options={"history": True}, callback=lambda x: seen.append(x))
    assert result.success and result.method == VARIANTS[variant][0]
    assert_allclose([*result.x, *result.multipliers], [0.6, 0.8, 2.5], atol=1e-5)
    assert [row["nit"] for row in result.history] == list(range(1, result.nit + 1))
    assert_allclose([row["x"] for row in result.history], seen)
    assert b"scipy_penalty" not in pickle.dumps(result)


def test_history_is_kept_only_on_request():
    assert "history" not in solve("log")


def test_derivative_check_keeps_to_the_interior():
    def inside_only(x):
        assert x @ x < 1
        return slope(x)

    options = {"check_derivatives": True}
    assert solve("log", inside_only, [2, 2], options, jac=lambda x: [-3, -4]).success
    with pytest.raises(ValueError, match="check_derivatives"):
        solve("log", inside_only, [0, 0], options, jac=lambda x: [3, -4])


def test_phase_one_blames_a_wrong_jacobian():
    result = solve("log", x0=[2, 2], constraints=DISC | {"jac": lambda x: 2 * x})
    assert result.status == 4 and "`jac` of `constraints[0]`" in result.message


@pytest.mark.parametrize(("variant", "jac"), [("bands", None), ("log", lambda x: [-3e8, -4e8])])
def test_variables_in_tiny_units(variant, jac):
    disc = {"type": "ineq", "fun": lambda x: 1 - 1e16 * x @ x}
    result = solve(variant, lambda x: slope(1e8 * x), [1e-9, 2e-9], jac=jac, constraints=disc)
    assert result.success
    assert_allclose(result.x, [6e-9, 8e-9], rtol=1e-4)


def test_ways_to_name_the_method():
    expected = solve("exterior").x
    assert_allclose(solve("Exterior", method="AugLag").x, expected)
    assert_allclose(solve("exterior", method="auto").x, expected)
    through_scipy = scipy.optimize.minimize(
        slope, [0.1, 0.2], method=scipy_penalty.auglag, constraints=DISC,
        options={"variant": "exterior"},
    )  # fmt: skip
    assert_allclose(through_scipy.x, expected)


@pytest.mark.parametrize("variant", VARIANTS)
def test_no_constraints(variant):
    result = solve(variant, lambda x: 5 * (x[0] - 1) ** 2 + 9 * (x[1] + 2) ** 2, constraints=())
    assert result.success and result.method == VARIANTS[variant][0]
    assert_allclose(result.x, [1, -2], atol=1e-5)


@pytest.mark.parametrize("variant", VARIANTS)
def test_start_at_the_solution(variant):
    assert solve(variant, lambda x: x @ x, [0.0, 0.0], jac=lambda x: 2 * x).success


@pytest.mark.parametrize("inner", SOLVERS)
@pytest.mark.parametrize("variant", ["bands", "multipliers", "log"])
def test_every_inner_solver_keeps_to_the_bounds(variant, inner):
    def guarded(x):
        assert 0 <= x[0] <= 0.5 and x[2] == 2
        return slope(x) + x[2]

    result = solve(
        variant, guarded, [0, 0, 2], {"inner": inner}, tol=1e-5,
        bounds=[(0, 0.5), (None, None), (2, 2)],
        constraints={"type": "ineq", "fun": lambda x: 5 - x @ x},
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x, [0.5, np.sqrt(0.75), 2], atol=1e-4)


@pytest.mark.parametrize("variant", QUICK)
def test_all_variables_fixed(variant):
    assert solve(variant, bounds=[(0.1, 0.1), (0.2, 0.2)]).success
    assert not solve(variant, bounds=[(1, 1), (2, 2)]).success


@pytest.mark.parametrize("variant", QUICK)
def test_two_sided_and_sparse_rows(variant):
    strip = LinearConstraint(sparse.eye_array(2), [-1, -2], [1, 2])
    result = solve(variant, lambda x: x[0] - 3 * x[1], constraints=strip)
    assert result.success
    assert_allclose([*result.x, *result.v[0]], [-1, 2, -1, 3], atol=1e-5)


def test_given_hessians_are_used():
    disc = NonlinearConstraint(
        lambda x: x @ x, -np.inf, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2)
    )
    result = solve(
        "log", scipy.optimize.rosen, jac=scipy.optimize.rosen_der, hess=scipy.optimize.rosen_hess,
        constraints=disc,
    )  # fmt: skip
    assert result.success and result.nhev > 0 and result.constr_nhev[0] > 0
    assert_allclose(result.x, [0.786415, 0.617698], atol=1e-5)


@pytest.mark.parametrize("variant", PENALTIES)
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_infeasible(variant, kind):
    result = solve(variant, constraints=[DISC, {"type": kind, "fun": lambda x: x[0] - 3}])
    assert result.status == 4 and "No feasible point" in result.message


@pytest.mark.parametrize("variant", PENALTIES)
def test_a_jam_against_undefined_values_is_not_called_infeasible(variant):
    result = solve(
        variant, lambda x: x @ x if x[0] < 1 else np.nan,
        constraints={"type": "ineq", "fun": lambda x: x[0] - 2}, options={"maxiter": 60},
    )  # fmt: skip
    assert result.status in (8, 9)


@pytest.mark.parametrize("variant", QUICK)
def test_unbounded(variant):
    strip = {"type": "ineq", "fun": lambda x: 1 - x[1] ** 2}
    assert solve(variant, lambda x: -x[0], constraints=strip).status == 10


def test_unbounded_subproblems_are_named():
    result = solve("bands", lambda x: -(x[0] ** 6), [1e3, 0], {"slope_growth": 1.1})
    assert result.status == 8 and "subproblems are unbounded" in result.message


@pytest.mark.parametrize("variant", VARIANTS)
def test_limits_and_callback(variant):
    def stop(x):
        raise StopIteration

    for steps in 0, 1:
        result = solve(variant, options={"maxiter": steps})
        assert (result.status, result.nit) == (9, steps)
    result = solve(variant, options={"maxfev": 20})
    assert result.status == 11 and result.nfev < 40
    assert solve(variant, options={"maxtime": 0}).status == 12
    result = solve(variant, callback=stop)
    assert (result.status, result.nit) == (99, 1)


@pytest.mark.parametrize("variant", VARIANTS)
def test_undefined_start(variant):
    assert solve(variant, lambda x: np.nan).status == 13
    assert solve(variant, constraints={"type": "ineq", "fun": lambda x: np.nan}).status == 13


@pytest.mark.parametrize("error", [ZeroDivisionError, StopIteration, np.linalg.LinAlgError])
@pytest.mark.parametrize("variant", VARIANTS)
def test_exceptions_propagate(variant, error):
    def failing(x):
        if x[0] > 0.3:
            raise error
        return slope(x)

    with pytest.raises(error):
        solve(variant, failing)


@pytest.mark.parametrize("variant", INTERIOR)
def test_equalities_are_refused(variant):
    with pytest.raises(ValueError, match=r"constraints\[1\] is an equality.*method='barrier'"):
        solve(variant, constraints=[DISC, {"type": "eq", "fun": lambda x: x[0]}])


def test_semi_infinite_constraints_are_refused():
    above = scipy_penalty.SemiInfiniteConstraint(lambda x, t: x[0] - t[0], [(0, 1)])
    with pytest.raises(ValueError, match="cannot take a SemiInfiniteConstraint"):
        solve("bands", constraints=above)


def test_wrong_method():
    with pytest.raises(ValueError, match="'log' belongs to method 'barrier', not 'auglag'"):
        solve("log", method="auglag")


@pytest.mark.parametrize(
    ("variant", "name", "value"),
    [
        ("centers", "variant", "centers"),
        ("bands", "inner", "SLSQP"),
        ("bands", "reduction", 1),
        ("bands", "initial_tau", 0),
        ("bands", "initial_slope", np.inf),
        ("bands", "extrapolation", 1.5),
        ("lagrangian", "tau_reduction", 2),
        ("exterior", "weight_growth", 1),
        ("exterior", "epsilon", np.nan),
        ("multipliers", "contraction", "slow"),
        ("log", "initial_r", "large"),
        ("log", "weights", [-1]),
        ("log", "weights", [1, 1]),
        ("centres", "barrier", 2),
        ("flow", "integrator", "Euler"),
    ],
)
def test_bad_option_is_named(variant, name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        solve(variant, options={name: value})


def test_option_of_another_variant_warns():
    with pytest.warns(OptimizeWarning, match="initial_tau"):
        solve("log", options={"initial_tau": 1.0})


def test_large_problem_is_refused():
    with pytest.raises(MemoryError, match="Leave `variant` out"):
        solve("exterior", np.sum, np.zeros(20_000))


def test_manual_gives_each_option_with_its_default():
    rows = re.findall(r"^\| `(\w+)` \| ([^|]+) \|", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    documented = {(name, text) for name, cell in rows for text in re.findall("`(.+?)`", cell)}
    documented.discard(("variant", "method"))  # the heading of the first table
    actual = {
        (
            field.name,
            f"{field.default:g}" if isinstance(field.default, float) else repr(field.default),
        )
        for _, kind in VARIANTS.values()
        for field in fields(kind)
    }
    assert {
        (name, text.replace('"', "'")) for name, text in documented if name in OPTIONS
    } == actual
    assert {name for name, _ in actual} | {"variant"} == set(OPTIONS)
