"""Models whose variables are far larger, or vary far less, than their starts suggest."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

from scipy_penalty import minimize

each_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])


def house_prices(seed, count=150):
    random = np.random.default_rng(seed)
    area, rooms = random.uniform(500, 4000, count), random.integers(1, 6, count)
    design = np.c_[np.ones(count), area, rooms, random.uniform(1950, 2020, count)]
    return design, design @ [-8e5, 150, 1e4, 450] + random.normal(0, 4e4, count)


@pytest.mark.parametrize("seed", range(2, 6))
def test_an_intercept_in_dollars_is_not_left_near_zero(seed):
    design, prices = house_prices(seed)
    bounds, count = [(None, None)] + [(0, None)] * 3, len(prices)
    exact = optimize.linprog(
        np.r_[np.zeros(4), np.full(count, 0.9), np.full(count, 0.1)],
        A_eq=np.c_[design, np.eye(count), -np.eye(count)],
        b_eq=prices,
        bounds=bounds + [(0, None)] * 2 * count,
    )

    def pinball_loss(weights):
        errors = prices - design @ weights
        return np.maximum(0.9 * errors, -0.1 * errors).sum()

    result = minimize(pinball_loss, [0, 100, 0, 0], method="auto", bounds=bounds)
    assert result.fun == pytest.approx(exact.fun, rel=1e-4)


def test_a_location_that_starts_at_zero_is_not_excused_by_rounding():
    hours = np.random.default_rng(5).weibull(2.5, 300) * 4e4 + 1e4

    def misfit(p):
        if p[2] >= hours.min():
            return 1e10
        return -stats.weibull_min.logpdf(hours, p[0], p[2], p[1]).sum()

    exact = optimize.fmin(lambda z: misfit(z * [1, 1e4, 1e4]), [3, 4, 0.5], disp=False)
    bounds = [(0.1, 20), (1, None), (0, None)]
    result = minimize(misfit, [1, hours.mean(), 0], method="auto", bounds=bounds)
    assert result.success and result.fun < misfit(exact * [1, 1e4, 1e4]) + 1e-3


@each_method
def test_a_profit_in_cents_that_no_unit_move_changes(method):
    gains, scales = np.array([1e4, 2e4, 3e4]), np.array([1e6, 4e6, 2e6])
    best = gains * (1e7 + scales.sum()) / gains.sum() - scales
    result = minimize(
        lambda x: round(-gains @ np.log1p(x / scales), 2),
        np.zeros(3),
        method=method,
        bounds=[(0, None)] * 3,
        constraints={"type": "ineq", "fun": lambda x: 1e7 - x.sum()},
    )
    assert result.success
    assert result.fun == pytest.approx(-gains @ np.log1p(best / scales), rel=1e-5)


@pytest.mark.parametrize("fun", [lambda x: 0.0, lambda x: 7.5, lambda x: max(x[0] - 20, 0.0)])
def test_a_level_objective_does_not_take_the_constraints_far_off(fun):
    row = {"type": "eq", "fun": lambda x: math.log(9 - x[0]) - 2}
    result = minimize(fun, [1.0], constraints=row)
    assert result.success and result.x == pytest.approx(9 - math.e**2)


@pytest.mark.parametrize("seed", range(6))
def test_a_monte_carlo_mean_is_not_taken_for_a_constant(seed):
    random = np.random.default_rng(seed)
    means, spreads = random.uniform(0.03, 0.1, 4), random.uniform(0.1, 0.3, 4)

    def exact(w):
        return np.exp(-5 * means @ w + 12.5 * np.sum((spreads * w) ** 2))

    rest = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    result = minimize(lambda w: exact(w) + random.normal(0, 6e-3), [0.7, 0.1, 0.1, 0.1], **rest)
    assert exact(result.x) < 1.03 * minimize(exact, np.full(4, 0.25), **rest).fun


@each_method
def test_a_large_sum_of_squares_succeeds_at_an_interior_minimum(method):
    days = np.arange(0, 60, 3.0)

    def cases(p):
        return 1e6 / (1 + np.exp(p[0] * (p[1] - days)))

    seen = cases([0.3, 30]) * np.random.default_rng(0).lognormal(0, 0.05, days.size)
    exact = optimize.least_squares(lambda p: cases(p) - seen, [0.3, 30])
    result = minimize(lambda p: np.sum((cases(p) - seen) ** 2), [0.2, 25], method=method)
    assert result.success and result.fun == pytest.approx(2 * exact.cost, rel=1e-7)


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_a_cone_in_map_coordinates_is_no_noise(seed):
    """A site that outweighs all the others together is the best place for the depot."""
    random = np.random.default_rng(seed)
    sites, weights = random.uniform(-3e3, 3e3, (7, 2)) + [5e5, 4.6e6], random.uniform(1, 2, 7)
    weights[0] = 1.01 * weights[1:].sum()
    result = minimize(
        lambda x: weights @ np.linalg.norm(sites - x, axis=1),
        sites.mean(axis=0),
        method="auto",
        bounds=[(4.9e5, 5.1e5), (4.59e6, 4.61e6)],
    )
    assert result.success and not result.noise
    assert np.abs(result.x - sites[0]).max() < 1


@each_method
def test_a_logistic_fit_on_raw_incomes_is_no_kink(method):
    random = np.random.default_rng(1)
    design = np.c_[np.ones(500), random.lognormal(11, 0.5, 500), random.uniform(20, 70, 500)]
    signs = np.where(random.random(500) < special.expit(design @ [-3, 2e-5, 0.03]), 1, -1)

    def misfit(weights):
        return np.logaddexp(0, -signs * (design @ weights)).sum()

    scaled = optimize.minimize(lambda z: misfit(z * [1, 1e-5, 1e-2]), np.zeros(3))
    result = minimize(misfit, np.zeros(3), method=method)
    assert result.success and result.fun == pytest.approx(scaled.fun, rel=1e-7)
    assert result.nfev < 300


@pytest.mark.parametrize("seed", range(40))
def test_a_kink_far_from_the_origin_is_held_to_the_scale_of_the_descent(seed):
    origin = np.random.default_rng(seed).uniform(1e3, 1e4, 2)

    def worst(x):
        """Return the larger of Rosenbrock's two residuals, with its gradient."""
        a, b = x - origin
        residuals, slopes = np.array([10 * (b - a**2), 1 - a]), np.array([[-20 * a, 10], [-1, 0]])
        top = np.abs(residuals).argmax()
        return 1e5 + abs(residuals[top]), np.sign(residuals[top]) * slopes[top]

    result = minimize(worst, origin + [-1.2, 1], jac=True, method="auto")
    assert result.success and result.fun - 1e5 < 1e-4


@pytest.mark.parametrize(("seed", "volatility", "loading"), [(1, 3e-3, 0.1), (27, 1e-2, 0.0)])
def test_a_factor_model_of_daily_returns_has_the_answer_of_one_in_percent(
    seed, volatility, loading
):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 7)
    returns = rng.normal(size=(size, 60)) + rng.normal(size=(size, 1)) * rng.normal(size=60)

    def least(unit):
        covariance = np.cov(unit * returns)
        result = minimize(
            lambda x: np.sum((np.outer(x[:size], x[:size]) + np.diag(x[size:]) - covariance) ** 2),
            np.append(np.full(size, loading), covariance.diagonal()),
            method="auto",
            bounds=[(None, None)] * size + [(0, None)] * size,
        )
        assert result.success
        return result.fun / unit**4

    assert least(volatility) == pytest.approx(least(1.0), rel=1e-4)
