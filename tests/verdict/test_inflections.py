"""Stationary points that are no minima: an inflection in a curved valley, and a faded effect."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import minimize_scalar

from scipy_penalty import minimize


@pytest.mark.parametrize("method", [None, "auto", "barrier"])
@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("seed", [1, 8, 9, 17, 26])
def test_no_start_ends_at_the_inflection(method, is_given, seed):
    readings = stats.skewnorm.rvs(2, 10, 3, size=80, random_state=np.random.default_rng(seed))

    def misfit(p):
        z = (readings - p[0]) / p[1]
        return np.sum(np.log(p[1]) + z**2 / 2 - special.log_ndtr(p[2] * z))

    def gradient(p):
        z = (readings - p[0]) / p[1]
        hazard = np.exp(stats.norm.logpdf(p[2] * z) - special.log_ndtr(p[2] * z))
        pull = z - p[2] * hazard
        return np.array([-pull.sum() / p[1], (1 - pull * z).sum() / p[1], -hazard @ z])

    normal = [readings.mean(), readings.std(), 0]
    for x0 in [10, 3, 1], [14, 3, -1], normal:
        result = minimize(
            misfit,
            x0,
            method=method,
            jac=gradient if is_given else None,
            bounds=[(None, None), (1e-3, None), (None, None)],
        )
        assert result.success and result.fun < misfit(normal) - 1e-2


@pytest.mark.parametrize("method", [None, "auglag", "barrier"])
@pytest.mark.parametrize("seed", [7, 10, 14, 32, 61])
def test_no_price_is_left_where_nobody_buys(method, seed):
    rng = np.random.default_rng(seed)
    costs = rng.uniform(20, 200, rng.integers(2, 8))
    response = rng.uniform(0.03, 0.2)
    appeal = response * costs + rng.uniform(0, 3, costs.size)

    def loss(prices):
        odds = np.exp(appeal - response * prices)
        return -1e4 * (prices - costs) @ odds / (1 + odds.sum())

    def gradient(prices):
        return np.array([loss(prices + 1e-30j * e).imag / 1e-30 for e in np.eye(costs.size)])

    # The best prices have one markup in common.
    best = minimize_scalar(lambda markup: loss(costs + markup), bounds=(0, 8 / response))
    for x0 in costs, 2 * costs:
        result = minimize(loss, x0, (), method, gradient, bounds=[(c, None) for c in costs])
        assert result.success and result.fun == pytest.approx(best.fun, rel=2e-4)
