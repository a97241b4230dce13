"""`check_kkt` accepts minima and rejects everything else, whoever found the point."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

from scipy_penalty import check_kkt, minimize

INF = np.inf
LINE = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}


def squares(x):
    return x @ x


def test_slsqps_false_success_on_a_tiny_objective_is_exposed():
    def tiny(x):
        return 1e-9 * squares(x)

    claimed = scipy.optimize.minimize(tiny, [2, 0], method="SLSQP", constraints=LINE)
    check = check_kkt(tiny, claimed.x, constraints=LINE)
    assert claimed.success and check.ok is False
    assert check.stationarity > 0.1 and check.violation == 0 and "stationarity" in check.message


@pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_our_own_answers_pass_with_the_same_multipliers(method, jac):
    rows = [NonlinearConstraint(squares, 1, 2), LinearConstraint([1, -1, 0], 0.1, 0.1)]
    problem = {"jac": jac, "bounds": Bounds([0, 0, 0.5], 2), "constraints": rows}
    result = minimize(rosen, [1, 1, 1], method=method, **problem)
    check = check_kkt(rosen, result.x, **problem)
    assert result.success and check.ok is True
    np.testing.assert_allclose(check.multipliers, result.multipliers, atol=1e-3)
    np.testing.assert_allclose(np.concatenate(check.v), np.concatenate(result.v), atol=1e-3)


@pytest.mark.parametrize("objective_unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("row_unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("variable_unit", [1e-6, 1, 1e6])
def test_the_verdict_does_not_depend_on_units(objective_unit, row_unit, variable_unit):
    def ok(point):
        units = np.array([variable_unit, 1])
        line = {"type": "eq", "fun": lambda x: row_unit * LINE["fun"](x / units)}
        quartic = lambda x: objective_unit * np.sum((x / units) ** 4)  # noqa: E731
        return check_kkt(quartic, point * units, constraints=line).ok

    assert ok([1, 1])
    assert not ok([1.01, 0.99]) and not ok([1.01, 1.01])


@pytest.mark.parametrize(
    ("x", "arguments", "failing"),
    [
        ([1.1, 1.1], {"constraints": LINE}, "violation"),
        ([1, 1], {"constraints": LinearConstraint([1, 1], ub=2)}, "stationarity"),  # wrong sign
        ([1, 0], {"bounds": Bounds(-1, 1)}, "stationarity"),
        ([1.0001, 1.0001], {"constraints": LinearConstraint([1, 1], 2)}, "complementarity"),
        ([1.0001, 1], {"bounds": Bounds(1, 9)}, "complementarity"),
        ([0.9999, 1], {"bounds": Bounds(1, 9)}, "violation"),
    ],
)
def test_each_residual_can_fail(x, arguments, failing):
    check = check_kkt(squares, x, **arguments)
    assert not check.ok and check[failing] > 1e-5
    assert check.message.startswith("Infeasible" if failing == "violation" else "Not optimal")


def test_tol():
    assert check_kkt(squares, [1.0001, 0.9999], constraints=LINE, tol=1e-1).ok
    assert not check_kkt(squares, [1.0001, 0.9999], constraints=LINE).ok


def test_interior_minima_fixed_variables_and_constant_objectives():
    assert check_kkt(rosen, [1, 1]).ok and not check_kkt(rosen, [1, 1.001]).ok
    assert check_kkt(squares, [3, 0], bounds=[(3, 3), (None, None)]).ok
    assert check_kkt(squares, [3, 4], bounds=[(3, 3), (4, 4)]).ok
    assert check_kkt(lambda x: 0, [2, 0], constraints=LINE).ok


@pytest.mark.parametrize(
    ("fun", "x", "ok"),
    [
        (lambda x: np.exp(1000 * x[0]), 0.0, False),
        (lambda x: np.cosh(1000 * x[0]), 1e-4, False),
        (lambda x: np.cosh(1000 * (x[0] - 1)), 1 + 1e-9, True),
        (lambda x: 1e12 * (x[0] - 1) ** 2, 1 + 1e-9, True),
        (lambda x: np.hypot(x[0] - 1, 1e-4), 1 + 1e-9, True),
    ],
)
def test_only_the_curvature_at_the_point_excuses_a_slope(fun, x, ok):
    assert check_kkt(fun, [x]).ok is ok


def test_a_steep_row_excuses_a_violation_only_if_it_stays_steep():
    arguments = {"fun": np.sum, "x": [1 + 1e-6], "bounds": [(1 + 1e-6, None)]}
    pole = NonlinearConstraint(lambda x: 1 / (x - 1), -INF, 1, jac=lambda x: -((x - 1) ** -2))
    assert check_kkt(**arguments, constraints=pole).message.startswith("Infeasible")
    assert check_kkt(**arguments, constraints=LinearConstraint([1e12], 1e12 + 1.01e6)).ok


def test_rounded_zeros_are_not_taken_for_small_units():
    above = NonlinearConstraint(lambda x: [x[1] - x[0], x[1] + x[0]], 0, INF)
    assert check_kkt(lambda x: x[1], [3e-17, 1e-16], constraints=above).ok


def test_dependent_rows():
    rows = [LINE, LINE, LinearConstraint([[1, 0], [0, 1], [1, 1]], [1, 1, 2])]
    assert check_kkt(squares, [1, 1], constraints=iter(rows)).ok


def test_args_and_jac_true():
    check = check_kkt(lambda x, a: (a * x @ x, 2 * a * x), [1, 1], 3.0, True, constraints=LINE)
    assert check.ok and check.multipliers == pytest.approx([6]) and check.fun == 6
    assert pickle.loads(pickle.dumps(check)).ok


def test_float32_functions():
    def coarse(x):
        return np.exp(np.float32(x)).sum()

    assert check_kkt(coarse, [1, 1], constraints=LINE).ok
    assert not check_kkt(coarse, [1.1, 0.9], constraints=LINE).ok


def test_no_call_is_outside_the_bounds():
    def root(x):
        assert x.min() >= 1
        return np.sqrt(x).sum()

    assert check_kkt(root, [1 - 1e-15, 1], bounds=Bounds(1, 2)).ok
    assert check_kkt(root, [0, 1], bounds=Bounds(1, 2)).maxcv == 1


def test_a_point_outside_a_kept_row_is_judged_rather_than_refused():
    kept = LinearConstraint([1, 1], 2, keep_feasible=True)
    assert check_kkt(squares, [1, 1 - 1e-12], constraints=kept).ok
    assert check_kkt(squares, [0, 1], constraints=kept).message.startswith("Infeasible")


@pytest.mark.parametrize(
    "arguments", [{"x": [np.nan, 0]}, {"fun": lambda x: np.nan}, {"jac": lambda x: [INF, 0]}]
)
def test_undefined_points_fail(arguments):
    check = check_kkt(**{"fun": squares, "x": [1, 1], "constraints": LINE} | arguments)
    assert check.ok is False and check.message.startswith("Undefined")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"x": [[1, 1]]}, "'x'"), ({"tol": -1}, "`tol`"), ({"bounds": []}, "`bounds`")],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        check_kkt(**{"fun": squares, "x": [1, 1]} | arguments)


def test_a_large_degenerate_problem():
    n, random = 2000, np.random.default_rng(0)
    band = sparse.diags_array(random.normal(size=(3, n)), offsets=[0, 1, 2], shape=(n, n))
    matrix = sparse.vstack([band, band, sparse.eye_array(n, k=1) - sparse.eye_array(n)])
    x = random.normal(size=n)
    is_active = random.random(3 * n) < 0.6
    gradient = matrix.T @ (is_active * np.maximum(random.normal(size=3 * n), 0))

    def ok(slopes):
        rows = LinearConstraint(matrix, matrix @ x - ~is_active)
        return check_kkt(lambda z: slopes @ (z - x), x, jac=lambda z: slopes, constraints=rows).ok

    assert ok(gradient) and not ok(-gradient)
