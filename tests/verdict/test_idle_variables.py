"""Variables that rest on a bound of zero, in units that only the others show."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from scipy_penalty import analyze, minimize

COSTS = np.array([3e-5, 4e-5, 6e-5])


def dispatch(demand):
    """The third plant is off, at a price of 1.5e-5."""
    return {
        "fun": lambda p: COSTS @ p + 1e-5 * (p @ p) / demand,
        "bounds": [(0, None)] * 3,
        "constraints": {"type": "eq", "fun": lambda p: p.sum() - demand},
    }


@pytest.mark.parametrize("method", [None, "barrier"])
@pytest.mark.parametrize("demand", [1e7, 7.8e7, 1e9])
@pytest.mark.parametrize("share", [0.0, 0.5])
def test_the_price_of_a_plant_that_is_off(method, demand, share):
    result = minimize(x0=np.full(3, share * demand), method=method, **dispatch(demand))
    assert result.success
    assert -result.v[-1][2] == pytest.approx(1.5e-5, rel=1e-3)
    assert result.jac == pytest.approx([4.5e-5, 4.5e-5, 6e-5], rel=1e-3)
    prices = analyze(x=result, **dispatch(demand)).shadow_prices[-1]
    assert prices == pytest.approx([0, 0, 1.5e-5], rel=1e-3)


def test_a_small_variable_keeps_its_own_scale_beside_a_huge_one():
    result = minimize(lambda x: x[0] + np.tanh(x[1]), [3e6, 1.0], bounds=[(1e6, None), (0, None)])
    found = analyze(
        lambda x: x[0] + np.tanh(x[1]), [1e6, 0.0], bounds=[(1e6, None), (0, None)]
    ).shadow_prices[-1]
    assert found == pytest.approx([1, 1], rel=1e-3)
    assert result.success and result.fun == pytest.approx(1e6, rel=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e-15, 1e-21])
def test_the_price_of_a_load_in_any_unit(unit):
    sizes = 2 * unit * 500 ** (np.arange(1, 6) / 5)
    found = analyze(
        lambda x: 2e-11 * (np.sum(x[1:] / x[:-1]) + x[0] / (2 * unit)),
        sizes,
        bounds=[(0.1 * unit, None)] * 5,
        constraints=LinearConstraint(np.eye(5)[-1:], 1000 * unit),
    )
    assert found.shadow_prices[0] == pytest.approx([2e-11 / sizes[3]], rel=1e-4)
    assert not found.notes
