"""Rows whose slope has faded, on a tail or a plateau, are neither taken as met nor as hopeless."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import norm

from scipy_penalty import minimize


@pytest.mark.parametrize("method", ["auglag", "barrier", "hyperbolic"])
@pytest.mark.parametrize("limit", [1e-9, 1e-12, 1e-15])
@pytest.mark.parametrize("rate", [1.0, 50.0])
def test_a_tiny_limit_on_a_rate_is_met(method, limit, rate):
    row = {"type": "ineq", "fun": lambda x: limit - np.exp(-rate * x[0]),
           "jac": lambda x: rate * np.exp(-rate * x)}  # fmt: skip
    result = minimize(np.sum, [1 / rate], jac=np.ones_like, method=method, constraints=row)
    assert result.success and result.x[0] == pytest.approx(-np.log(limit) / rate, rel=1e-5)


def test_a_product_with_a_differenced_jac_is_not_infeasible_at_zero():
    prices = np.array([1.3, 1.7, 3.4])

    def spare(x):
        return np.prod(x) - 56

    row = {"type": "ineq", "fun": spare, "jac": lambda x: approx_fprime(x, spare)}
    result = minimize(prices.dot, np.zeros(3), jac=lambda x: prices, bounds=[(0, None)] * 3,
                      constraints=row)  # fmt: skip
    assert result.success and result.fun == pytest.approx(3 * (56 * prices.prod()) ** (1 / 3))


def test_a_traced_threshold_is_found_beyond_its_plateau():
    row = {"type": "ineq", "fun": lambda x: 7 * np.maximum(x - 4.2, 0).sum() - 21}
    result = minimize(lambda x: x.sum() + 0.1 * x @ x, [0.0], bounds=[(0, 10)], constraints=row,
                      options={"trace": True})  # fmt: skip
    assert result.success and result.x[0] == pytest.approx(7.2)


def test_a_traced_service_level_is_found_from_far_out_on_its_tail():
    row = {"type": "ineq", "fun": lambda x: np.prod(norm.cdf((x - 60) / 8)) - 0.95}
    result = minimize(np.sum, np.zeros(3), bounds=[(0, None)] * 3, constraints=row,
                      options={"trace": True})  # fmt: skip
    assert result.success
    assert result.x == pytest.approx(60 + 8 * norm.ppf(0.95 ** (1 / 3)), rel=1e-4)


@pytest.mark.parametrize("kind", ["ineq", "eq"])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_squared_cone_leads_down_from_its_apex(kind, start):
    cone = {"type": kind, "fun": lambda x: x[2] ** 2 - x[0] ** 2 - x[1] ** 2}
    result = minimize(lambda x: 4.5 * x[2] - 3 * x[0] - 4 * x[1], np.full(3, start),
                      bounds=[(None, None)] * 2 + [(0, 10)], constraints=cone)  # fmt: skip
    assert result.success and result.fun == pytest.approx(-5, abs=1e-5)


def test_a_rotated_cone_leads_down_from_its_apex():
    cone = {"type": "ineq", "fun": lambda x: x[0] * x[1] - x[2] ** 2}
    result = minimize(lambda x: x[0] + 4 * x[1] - 5 * x[2], np.zeros(3),
                      bounds=[(0, None), (0, 1), (0, None)], constraints=cone)  # fmt: skip
    assert result.success and result.fun == pytest.approx(-2.25, abs=1e-5)
