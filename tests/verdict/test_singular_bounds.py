"""Answers that lie close to a bound at which the objective is singular, or in tiny units."""

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from scipy_penalty import minimize

METHODS = "auto", "auglag", "hyperbolic", "barrier"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("seed", [5, 13])
def test_a_pole_beside_a_bound_is_no_noise(method, is_given, seed):
    rng = np.random.default_rng(seed)
    costs, downtime = rng.uniform(1, 10, rng.integers(2, 7)), 1e-6
    result = minimize(
        lambda x: costs @ (1 / (1 - x)),
        np.full(costs.size, 0.9),
        jac=(lambda x: costs / (1 - x) ** 2) if is_given else None,
        bounds=[(0.5, 1 - 1e-9)] * costs.size,
        constraints={"type": "ineq", "fun": lambda x: downtime - (1 - x).sum()},
        method=method,
    )
    least = np.sqrt(costs).sum() ** 2 / downtime
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-5)
    assert result.multipliers[0] == pytest.approx(least / downtime, rel=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_counts_of_every_size_give_their_shares(seed):
    counts = np.ceil(10 ** np.random.default_rng(seed).uniform(0, 6, 6))
    result = minimize(
        lambda w: -counts @ np.log(w),
        np.full(6, 1 / 6),
        bounds=[(1e-10, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert result.success
    assert result.fun == pytest.approx(-counts @ np.log(counts / counts.sum()), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", [1, 6, 9])
def test_least_power_in_watts_meets_every_ratio_exactly(method, seed):
    rng = np.random.default_rng(seed)
    crosstalk, gains = 10 ** rng.uniform(-13, -11, (4, 4)), 10 ** rng.uniform(-7, -4, 4)
    np.fill_diagonal(crosstalk, 0)
    ratios = {"type": "ineq", "fun": lambda p: gains * p / (crosstalk @ p + 1e-14) - 5}
    result = minimize(
        np.sum, np.full(4, 0.1), bounds=[(0, 1)] * 4, constraints=ratios, method=method
    )
    least = np.linalg.solve(np.diag(gains) - 5 * crosstalk, np.full(4, 5e-14)).sum()
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-4)


def test_a_wrong_sign_is_found_where_it_holds_a_variable_on_a_logarithm():
    rng = np.random.default_rng(4)
    size = rng.integers(5, 11)
    atoms = rng.integers(0, 3, (3, size)).astype(float)
    atoms[:, :3] = 2 * np.eye(3)
    atoms[0, atoms.sum(axis=0) == 0] = 1
    totals, energies = atoms @ rng.uniform(0.1, 1, size), rng.uniform(-30, 5, size)
    signs = np.where(np.arange(size) == 2, -1, 1)
    with pytest.warns(OptimizeWarning, match=r"entry \[2\]"):
        result = minimize(
            lambda x: x @ (energies + np.log(x / x.sum())),
            np.full(size, 0.5),
            jac=lambda x: signs * (energies + np.log(x / x.sum())),
            bounds=[(1e-12, None)] * size,
            constraints={"type": "eq", "fun": lambda x: atoms @ x - totals, "jac": lambda x: atoms},
            method="barrier",
        )
    assert result.fun == pytest.approx(-187.1297, abs=1e-3)


def test_a_bound_that_a_barrier_has_not_quite_reached_has_its_multiplier():
    rng = np.random.default_rng(21)
    size = rng.integers(3, 10)
    mixing = rng.uniform(0, 5, (2, size))
    targets, costs = mixing @ rng.uniform(0, 100, size), rng.uniform(1, 10, size)
    weight = 10.0 ** rng.integers(3, 9)
    result = minimize(
        lambda x: costs @ x + weight * ((mixing @ x - targets) ** 2).sum(),
        np.full(size, 50.0),
        jac=lambda x: costs + 2 * weight * (mixing @ x - targets) @ mixing,
        bounds=[(0, 100)] * size,
        method="hyperbolic",
    )
    assert result.success
    np.testing.assert_allclose(result.v[-1], -result.jac, atol=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_an_infinite_slope_holds_a_variable_on_its_bound(method):
    prices, capacities = np.array([9000.0, 2000.0, 3000.0]), [5000, 4000, 3000]
    result = minimize(
        lambda x: prices @ x**0.6,
        [2000, 2000, 2000],
        bounds=[(0, each) for each in capacities],
        constraints={"type": "eq", "fun": lambda x: x.sum() - 6000},
        method=method,
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0, 4000, 2000], atol=1e-2)


@pytest.mark.parametrize("tastes", [[50, 60, 70, 80], [60, 70, 80], [80, 90, 100, 110]])
def test_a_menu_of_tariffs_leaves_the_root_at_which_it_starts(tastes):
    tastes, size = np.array(tastes, dtype=float), len(tastes)

    def preferences(x):
        gains = np.outer(tastes, np.sqrt(x[:size])) - x[size:]
        own = gains.diagonal()
        return np.append(own, (own[:, None] - gains)[~np.eye(size, dtype=bool)])

    result = minimize(
        lambda x: np.mean(x[:size] - x[size:]),
        np.zeros(2 * size),
        bounds=[(0, None)] * 2 * size,
        constraints={"type": "ineq", "fun": preferences},
    )
    # Each type is served as if its taste were less by the rents of those above it.
    virtual = tastes - 10 * np.arange(size)[::-1]
    assert not result.success or result.fun == pytest.approx(-np.mean(virtual**2) / 4, rel=1e-5)
