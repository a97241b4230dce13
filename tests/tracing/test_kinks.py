"""Traced solves that start or end on a kink, a bound or a pole."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from scipy_penalty import curve_fit, minimize

pytest.importorskip("casadi")

TRACE = {"trace": True}
TARIFF = [0, 1, 2, 3, 4], [0, 1, 3, 6, 10]

# The function, the start, the bounds and the least value.
PROBLEMS = {
    "table": (lambda x: (x[0] - 2.5) ** 2 + np.interp(x[0], *TARIFF), [4], [(0, 4)], 3),
    "clip": (lambda x: (x[0] - 1.5) ** 2 + 2 * np.clip(x[0], 1, 2), [3.5], [(0, 4)], 2.25),
    "where on a bound": (
        lambda x: x[0] - np.where(x[0] > 0, 1.2 * np.log1p(x[0]), 0),
        [0], [(0, 5)], 0.2 - 1.2 * np.log(1.2),
    ),
    "knot on a bound": (
        lambda x: 2 * x[0] - np.interp(x[0], [0, 1, 2], [0, 3, 4]), [0], [(0, 2)], -1,
    ),
    "norm at a corner": (
        lambda x: np.sum((x - 0.4) ** 2) + np.linalg.norm(x),
        [0, 0], [(0, 5)] * 2, 0.32 - (0.4 * 2**0.5 - 0.5) ** 2,
    ),
    "determinant": (lambda x: np.linalg.det(np.eye(4) + x[0]) + x[0] ** 2, [1], [(-9, 9)], -3),
    "concave kink at the start": (
        lambda x: (x[0] - 1) ** 2 + np.minimum(x[0], 1), [1], [(0, 2)], 0.75,
    ),
    "convex and concave kinks together": (
        lambda x: x[0] ** 2 + 2 * abs(x[0]) + np.minimum(3 * x[0], 0), [0], [(-2, 2)], -0.25,
    ),
    "piece along an edge of a corner": (
        lambda x: x @ x + 3 * x[0] + 4 * x[1] + np.minimum(20 * x[0] - 6 * x[1], 0),
        [0, 0], [(0, 2)] * 2, -1,
    ),
    "lift under a factor of zero": (
        lambda x: x[0] * (abs(x[1]) - 1) + (x[1] - 0.2) ** 2, [0, 3], [(0, 1), (-4, 4)], -0.96,
    ),
    "fixed charge": (
        lambda x: np.where(x[0] > 0, 5 - x[0], 0) + (x[1] - 1) ** 2, [0, 0], [(0, 2)] * 2, 0,
    ),
}  # fmt: skip


@pytest.mark.parametrize(("fun", "x0", "bounds", "least"), PROBLEMS.values(), ids=PROBLEMS)
def test_the_least_value_is_reached(fun, x0, bounds, least):
    result = minimize(fun, x0, bounds=bounds, options=TRACE)
    assert result.success and result.traced == ["fun"]
    assert_allclose(result.fun, least, atol=1e-5)


def test_a_table_in_a_row():
    fuel = {"type": "ineq", "fun": lambda x: 6 - np.interp(x, *TARIFF).sum()}
    result = minimize(
        lambda x: np.sum((x - 3) ** 2), [4, 1], bounds=[(0, 4)] * 2, constraints=fuel, options=TRACE
    )
    assert result.success
    assert_allclose(result.x, 2, 1e-5)


def test_a_lift_that_rests_slack_in_a_row():
    row = {"type": "ineq", "fun": lambda x: x[2] - x[0] * (abs(x[1]) - 1)}
    result = minimize(
        lambda x: x[2] + (x[1] - 0.2) ** 2, [0, 3, 0], bounds=[(0, 1), (-4, 4), (-4, 4)],
        constraints=row, options=TRACE,
    )  # fmt: skip
    assert result.success
    assert_allclose(result.fun, -0.96, atol=1e-5)


@pytest.mark.parametrize("term", [lambda p: special.xlogy(p, p), lambda p: -special.entr(p)])
def test_an_entropy_leaves_a_vertex(term):
    energy = np.arange(4.0)
    result = minimize(
        lambda p: p @ energy + term(p).sum(), [1, 0, 0, 0], bounds=[(0, 1)] * 4,
        constraints=LinearConstraint(np.ones(4), 1, 1), options=TRACE,
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x, special.softmax(-energy), 1e-3)


def test_a_gamma_likelihood_leaves_a_shape_of_one():
    data = stats.gamma(0.6, scale=2).ppf(np.linspace(0.02, 0.98, 40))
    result = minimize(
        lambda p: -stats.gamma.logpdf(data, p[0], scale=p[1]).sum(), [1, 1],
        bounds=[(0.05, 1), (0.01, 20)], options=TRACE,
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x, stats.gamma.fit(data, floc=0)[::2], 1e-3)


def test_a_clip_that_repeats_the_bounds_leaves_a_covariance_alone():
    t = np.linspace(0, 4, 30)
    given = {"xdata": t, "ydata": 1.4 * t + np.sin(9 * t), "p0": [0.5, 0], "bounds": (-5, [1, 5])}
    found = curve_fit(lambda t, a, b: np.clip(a, -5, 1) * t + b, **given, options=TRACE)[1]
    assert_allclose(found, scipy.optimize.curve_fit(lambda t, a, b: a * t + b, **given)[1], 1e-3)


@pytest.mark.parametrize("other", [lambda x: 1, lambda x: 5 * x[1]], ids=["no kink", "a kink"])
@pytest.mark.parametrize("method", ["auto", "barrier"])
def test_a_bound_under_a_maximum_keeps_its_multiplier(other, method):
    result = minimize(
        lambda x: np.maximum(2 * x[0], other(x)) + x[1] ** 2, [2, 0.2], bounds=[(1, 3), (0, 1)],
        method=method, options=TRACE,
    )  # fmt: skip
    assert_allclose([result.jac[0], result.v[-1][0]], [2, -2], 1e-5)


@pytest.mark.parametrize("inner", [lambda a: np.maximum(a, 1e-9), lambda a: abs(a + 3) - 3])
def test_a_row_is_linear_only_as_far_as_it_is_one_piece(inner):
    row = NonlinearConstraint(lambda x: inner(x[0]) + x[1], 1, 1)
    result = minimize(
        lambda x: (x[0] + 5) ** 2 + x[1] ** 2, [1, 0], bounds=[(-2, 2), (-9, 9)], constraints=row,
        options=TRACE,
    )  # fmt: skip
    assert result.success and result.traced == ["fun", "constraints[0]"]
    assert_allclose(row.fun(result.x), 1)


@pytest.mark.parametrize("option", ["eps", "finite_diff_rel_step", None])
def test_steps_for_each_variable_under_a_lift(option):
    points, steps = [], [1e-5, 1e-6]

    def untraceable(x):
        points.append(np.array(x, dtype=float))
        return special.j0(x[0]) + x[1] ** 2

    row = NonlinearConstraint(
        untraceable, -np.inf, 9, finite_diff_rel_step=None if option else steps
    )
    with pytest.warns(scipy.optimize.OptimizeWarning, match="differenced"):
        result = minimize(
            lambda x: np.abs(x - 2).sum(), [1, 1], constraints=row,
            options=TRACE | ({option: steps} if option else {}),
        )  # fmt: skip
    assert result.success and result.traced == ["fun"]
    for move in np.diag(steps):
        assert any(np.allclose(np.abs(x - 1), move, 1e-3, 0) for x in points)


def test_a_concave_kink_on_a_kept_row_is_not_crossed():
    row = LinearConstraint([1], ub=1, keep_feasible=True)
    result = minimize(
        lambda x: (x[0] - 3) ** 2 + np.minimum(x[0], 1), [1], constraints=row, options=TRACE
    )
    assert result.success
    assert_allclose(result.x, 1, 1e-5)


@pytest.mark.parametrize(("seed", "size"), [(32, 4), (38, 2)])
def test_a_convex_and_a_concave_kink_in_one_place_leave_a_way_down(seed, size):
    rng = np.random.default_rng(seed)
    yields, demands = rng.uniform(0, 1, (15, size)), rng.uniform(0, 1, 15)

    def loss(x):
        made = yields @ x
        return np.sum(2 * made - 5 * np.minimum(made, demands) - np.maximum(made - demands, 0))

    result = minimize(loss, np.ones(size) / size, bounds=[(0, 1)] * size, options={"trace": True})
    exact = linprog(
        np.append(yields.sum(axis=0), np.full(15, -4)),
        np.hstack([-yields, np.eye(15)]),
        np.zeros(15),
        bounds=[(0, 1)] * size + [(None, each) for each in demands],
    )
    assert result.success and result.fun == pytest.approx(exact.fun, rel=1e-6)


def test_gains_over_losses_reach_their_greatest():
    returns = np.random.default_rng(170).normal(0.004, 0.03, (25, 4))
    result = minimize(
        lambda w: -np.maximum(returns @ w, 0).sum() / np.maximum(-returns @ w, 0).sum(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"trace": True},
    )
    least_losses = linprog(
        np.append(np.zeros(4), np.ones(25)),
        np.hstack([-returns, -np.eye(25)]),
        np.zeros(25),
        [np.append(returns.sum(axis=0), np.zeros(25))],
        [1],
    ).fun
    assert result.success and result.fun == pytest.approx(-1 - 1 / least_losses, rel=1e-6)
