"""Kinds of problem on which a plain first-order method fails, or succeeds at a wrong point."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from scipy_penalty import minimize

pytestmark = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier", "auto"])


def ineq(fun):
    return {"type": "ineq", "fun": fun}


def eq(fun):
    return {"type": "eq", "fun": fun}


def assert_solved(result, value, tolerance=1e-6):
    assert result.success, result.message
    assert result.fun == pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize("x0", [[1.0, 0.0], [0.0, 0.0], [0.5, 0.0, 0.0]])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_saddle_on_an_axis_of_symmetry_is_left(method, x0, order):
    signs = np.r_[np.ones(len(x0) - 1), -1.0]
    derivatives = [("jac", lambda x: 2 * signs * x), ("hess", lambda x: np.diag(2 * signs))]
    disc = [("jac", lambda x: 2 * x), ("hess", lambda x, v: 2 * v[0] * np.eye(x.size))]
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4, **dict(disc[:order]))
    result = minimize(
        lambda x: signs @ x**2, x0, method=method, constraints=ball, **dict(derivatives[:order])
    )
    assert_solved(result, -4.0)


def test_a_maximum_reached_from_a_symmetric_start_is_left(method):
    result = minimize(np.sum, [2.0, 2.0], method=method, constraints=eq(lambda x: x @ x - 2))
    assert_solved(result, -2.0)


def test_a_maximum_of_the_violation_is_not_called_infeasible(method):
    result = minimize(
        lambda x: x @ x, [0.0, 0.0], method=method, constraints=eq(lambda x: x[0] * x[1] - 1)
    )
    assert_solved(result, 2.0)


def test_a_cusp_without_multipliers(method):
    result = minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [-2.0, -2.0], method=method, bounds=[(0, None)] * 2,
        constraints=ineq(lambda x: (1 - x[0]) ** 3 - x[1]),
    )  # fmt: skip
    assert_solved(result, 1.0, tolerance=1e-2)  # a violation of 1e-7 is worth 1e-2 here
    assert result.maxcv <= 1e-7


def test_a_row_whose_gradient_vanishes_at_the_solution(method):
    result = minimize(
        lambda x: x[0] + (x[1] - 1) ** 2,
        [1.0, 2.0],
        method=method,
        constraints=ineq(lambda x: -(x[0] ** 2)),
    )
    assert_solved(result, 0.0, tolerance=1e-4)


@pytest.mark.parametrize("kind", [eq, ineq])
def test_complementarity(method, kind):
    result = minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2, [1.0, 1.0], method=method,
        bounds=[(0, None)] * 2, constraints=kind(lambda x: -x[0] * x[1]),
    )  # fmt: skip
    assert_solved(result, 1.0)


def test_an_equality_written_as_two_inequalities(method):
    rows = ineq(lambda x: [x.sum() - 1, 1 - x.sum()])
    result = minimize(lambda x: x @ x, [3.0, -1.0], method=method, constraints=rows)
    assert_solved(result, 0.5)
    assert result.multipliers @ [1, -1] == pytest.approx(1.0, abs=1e-4)


def test_a_row_that_is_only_rounding(method):
    rows = ineq(lambda x: [1 + np.sin(np.pi) / (1 + x @ x), x.sum() - 1])
    assert_solved(minimize(lambda x: x @ x, [2.0, 1.0], method=method, constraints=rows), 0.5)


@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("exact", [False, True])
def test_tiny_variables_beside_huge_ones(method, start, exact):
    units, target = np.array([1e-6, 1e6, 1.0]), np.array([2.0, 3.0, 1.0])
    result = minimize(
        lambda x: np.sum(np.cosh(x / units - target)) if np.abs(x / units).max() < 300 else np.inf,
        start * units, method=method,
        jac=(lambda x: np.sinh(x / units - target) / units) if exact else None,
        constraints=ineq(lambda x: 4.5 - np.sum(x / units)),
    )  # fmt: skip
    assert result.success, result.message
    np.testing.assert_allclose(result.x / units, target - 0.5, atol=1e-4)


def test_a_slope_in_huge_units_is_not_mistaken_for_none(method):
    result = minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] / 1e8 - 1) ** 2, [0.0, 0.0], method=method,
        jac=lambda x: [2 * (x[0] - 1), 2e-8 * (x[1] / 1e8 - 1)],
    )  # fmt: skip
    assert_solved(result, 0.0)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_far_start_in_any_units(method, unit):
    result = minimize(
        lambda x: unit * rosen(x), [-30.0, 40.0], jac=lambda x: unit * rosen_der(x), method=method
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1.0, atol=1e-3)


@pytest.mark.parametrize("hide", [np.float32, float], ids=["declared", "hidden"])
def test_a_float32_model(method, hide):
    def fun(x):
        x = x.astype(np.float32)
        return hide(np.exp(x[0]) + 3 * np.exp(x[1]))

    result = minimize(fun, [3.0, 1.0], method=method, constraints=eq(lambda x: x.sum() - 2))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1 + np.log(3) * np.array([0.5, -0.5]), atol=2e-3)
    assert result.nit < 60


@pytest.mark.parametrize("seed", range(4))
def test_a_float32_gradient_of_a_float64_objective(method, seed):
    x0, ball = np.random.default_rng(seed).uniform(-1, 1, 4), ineq(lambda x: 1 - x @ x)
    exact = minimize(rosen, x0, jac=rosen_der, method=method, constraints=ball)
    result = minimize(
        rosen, x0, jac=lambda x: rosen_der(x.astype(np.float32)), method=method, constraints=ball
    )
    assert_solved(result, exact.fun, tolerance=1e-5)
    assert result.nit < exact.nit + 10


@pytest.mark.parametrize("distance", [1e-5, 1e-6, 1e-7])
@pytest.mark.parametrize("exact", [False, True])
def test_the_side_of_a_pole_is_not_mistaken_for_noise(method, distance, exact):
    result = minimize(
        lambda x: (x[0] - 1) ** -4 + x @ x, [1 + distance, 0.5], method=method,
        jac=(lambda x: 2 * x - [4 * (x[0] - 1) ** -5, 0]) if exact else None,
        constraints=ineq(lambda x: x[1] - 0.2),
    )  # fmt: skip
    assert_solved(result, 5.04 if result.x[0] > 1 else 0.46, tolerance=1e-4)


@pytest.mark.parametrize(("pole", "gap"), [(0, 1e-12), (1, 1e-8), (1, 1e-10)])
def test_a_row_beside_its_pole_is_not_mistaken_for_feasible(method, pole, gap):
    stress = ineq(lambda x: 1 - 1 / (x - pole)) | {"jac": lambda x: np.diag((x - pole) ** -2)}
    result = minimize(
        np.sum, [pole + gap, 2.0], jac=np.ones_like, method=method, constraints=stress,
        bounds=[(pole + gap, None)] * 2,
    )  # fmt: skip
    assert_solved(result, 2 * pole + 2)


def test_a_tiny_objective_takes_no_scale_from_a_wall_that_it_left(method):
    result = minimize(
        lambda x: 1e-8 * (np.exp(40 * x[0]) + (x + 3) @ (x + 3)), [0.5, 0.0], method=method,
        constraints=ineq(lambda x: 25 - x @ x),
    )  # fmt: skip
    assert result.success, result.message
    np.testing.assert_allclose(result.x, -3, atol=1e-4)


@pytest.mark.parametrize("holder", ["bound", "ineq", "eq"])
def test_a_steep_term_that_is_held_does_not_hide_the_others(method, holder):
    held = {"bounds": [(1, None), (None, None), (None, None)]}
    if holder != "bound":
        held = {"constraints": {"type": holder, "fun": lambda x: x[0] - 1}}
    result = minimize(
        lambda x: 1e7 * (x[0] - 1) + (x[1] - 3) ** 2 + np.cosh(x[2] - x[1]), [2.0, 0.0, 1.0],
        method=method, **held,
    )  # fmt: skip
    assert_solved(result, 1.0, tolerance=1e-4)


def test_a_singularity_at_the_start_is_not_taken_for_noise_at_the_end(method):
    prices = np.array([4.80698579, 5.76516352, -0.04866343, -2.80997838, -1.77263706])
    result = minimize(
        lambda x: prices @ x - np.sum(x**0.2), np.r_[1.0, np.full(4, 1e-10)], method=method,
        bounds=[(0, 1)] * 5, constraints=eq(lambda x: x.sum() - 1),
    )  # fmt: skip
    assert result.success, result.message
    assert np.ptp(prices - 0.2 * result.x**-0.8) < 1e-3


def test_a_float32_term_beside_a_float64_one(method):
    def fun(x):
        return float(np.sum((x.astype(np.float32) - np.float32(2)) ** 2)) + x @ x

    result = minimize(fun, [0.3, 0.7], method=method, constraints=ineq(lambda x: 5 - x.sum()))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1.0, atol=2e-3)


@pytest.mark.parametrize("noise", [1e-10, 1e-7])
def test_a_noisy_objective(method, noise):
    def fun(x):
        return np.sum((x - [1, 2]) ** 2) + noise * np.sin(1e12 * (x @ [1.3, 0.7]))

    result = minimize(fun, [3.0, -1.0], method=method, constraints=ineq(lambda x: 1 - x.sum()))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [0, 1], atol=2e-3)


def test_a_large_constant_in_the_objective(method):
    result = minimize(
        lambda x: 1e8 + np.sum((x - [1, 2]) ** 2),
        [3.0, -1.0],
        method=method,
        constraints=ineq(lambda x: 1 - x.sum()),
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [0, 1], atol=2e-3)


@pytest.mark.parametrize("x0", [[0.0, 0.0], [1.0, 0.0], [0.0, -1.0]])
@pytest.mark.parametrize("scheme", [None, "3-point"])
def test_differences_stay_inside_a_kept_disc_that_is_active(method, x0, scheme):
    def fun(x):
        assert x @ x <= 1
        return np.sum((x - [0, 3]) ** 2)

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    assert_solved(minimize(fun, x0, method=method, jac=scheme, constraints=disc), 4.0)


def test_differences_stay_inside_a_kept_wedge_whose_tip_is_the_solution(method):
    wedge = np.array([[1.0, -0.9], [-0.9, 1.0]])

    def guarded(value):
        def fun(x):
            assert (wedge @ x >= 0).all()
            return value(x)

        return fun

    rows = [ineq(guarded(lambda x: 9 - x @ x)), LinearConstraint(wedge, 0, keep_feasible=True)]
    assert_solved(
        minimize(
            guarded(lambda x: np.sum((x + 1) ** 2)), [1.0, 1.0], method=method, constraints=rows
        ),
        2.0,
    )


def test_an_infinite_slope_at_the_start(method):
    with np.errstate(divide="ignore"):
        result = minimize(
            lambda x: x.sum() - 2 * np.sqrt(x).sum(), [0.0, 0.0], jac=lambda x: 1 - 1 / np.sqrt(x),
            bounds=[(0, None)] * 2, method=method,
        )  # fmt: skip
    assert_solved(result, -2.0)


def test_an_objective_that_falls_without_limit_along_a_curve(method):
    result = minimize(
        lambda x: -(x[0] ** 3),
        [1.0, 1.0],
        method=method,
        constraints=ineq(lambda x: x[0] - x[1] ** 2),
    )
    assert result.status == 10
