"""Objectives that are tiny in their units, and whose minimum is not zero."""

import numpy as np
import pytest
from scipy.optimize import least_squares, linprog, nnls

from scipy_penalty import minimize


@pytest.mark.parametrize("farad", [1e-15, 1e-12, 1e-5])
@pytest.mark.parametrize(
    ("stages", "load", "start"), [(6, 200, 1), (5, 1000, 1000), (3, 200, 1e12)]
)
def test_a_chain_of_buffers_in_farads_and_seconds(farad, stages, load, start):
    def delay(sizes):
        chain = np.concatenate([[farad], sizes, [load * farad]])
        return 5e-12 * np.sum(chain[1:] / chain[:-1] + 1)

    area = {"type": "ineq", "fun": lambda sizes: 20 * load * farad - sizes.sum()}
    bounds = [(farad / 100, None)] * stages
    result = minimize(delay, np.full(stages, start * farad), bounds=bounds, constraints=area)
    assert result.success and "kink" not in result.message
    least = 5e-12 * (stages + 1) * (load ** (1 / (stages + 1)) + 1)
    assert result.fun / least == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("method", ["auglag", "barrier", "hyperbolic"])
@pytest.mark.parametrize("seed", range(8))
def test_the_flatness_of_a_plate_in_metres(method, seed):
    rng, ones = np.random.default_rng(seed), np.ones((15, 1))
    places, bumps = rng.uniform(0, 0.5, (15, 2)), rng.normal(size=15)
    heights = 0.5 + places @ [1e-3, -2e-3] + 3e-6 * bumps
    rows = np.block([[-places, 0 * ones, -ones], [places, ones, 0 * ones]])
    least = 3e-6 * linprog([0, 0, -1, 1], rows, np.append(-bumps, bumps), bounds=(None, None)).fun
    between = {
        "type": "ineq",
        "fun": lambda x: np.append(-heights, heights) - rows @ x,
        "jac": lambda x: -rows,
    }
    result = minimize(lambda x: x[3] - x[2], [0, 0, 0, 1], method=method, constraints=between)
    assert result.success
    assert np.ptp(heights - places @ result.x[:2]) / least == pytest.approx(1, abs=1e-5)


def test_the_rounding_of_a_huge_likelihood_does_not_pass_for_a_ridge():
    rng, masses = np.random.default_rng(10), np.linspace(100, 160, 60)

    def expected(p):
        return p[0] * np.exp(-p[1] * (masses - 100)) + p[2] * np.exp(-((masses - p[3]) ** 2) / 8)

    background = 10 ** rng.uniform(2, 8)
    counts = rng.poisson(expected(truth := np.array([background, 0.03, 4 * background**0.5, 125])))
    result = minimize(
        lambda p: np.sum(expected(p) - counts * np.log(expected(p))),
        truth * [1.1, 1.1, 1, 1.004],
        bounds=[(1, None), (0, 1), (0, None), (110, 140)],
    )
    best = least_squares(lambda p: (expected(p) - counts) / counts**0.5, truth, x_scale="jac")
    assert result.success
    assert result.x[2] == pytest.approx(best.x[2], rel=0.03)


@pytest.mark.parametrize("method", [None, "barrier"])
@pytest.mark.parametrize("factor", [1e-14, 1.0, 1e5])
@pytest.mark.parametrize("metre", [1e-9, 1e-12])
@pytest.mark.parametrize("seed", range(4))
def test_lengths_in_metres_from_a_start_of_ones(seed, metre, factor, method):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(7, 4)), rng.normal(size=7)
    result = minimize(
        lambda x: factor * np.sum((matrix @ x / metre - target) ** 2),
        np.ones(4),
        method=method,
        bounds=[(0, None)] * 4,
        constraints={"type": "ineq", "fun": lambda x: 100 - x.sum() / metre},
    )
    assert result.success
    assert result.fun / factor == pytest.approx(nnls(matrix, target)[1] ** 2, rel=1e-5)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("newton", [1e-6, 1e-9, 1e-12])
def test_the_energy_of_springs_under_a_tiny_load(newton, start):
    stiffness, load = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]]), np.array([1, -3, 2])
    result = minimize(
        lambda x: x @ stiffness @ x / 2 - newton * load @ x,
        np.full(3, start),
        method="auto",
        bounds=[(0, None)] * 3,
    )
    assert result.success
    assert result.x / newton == pytest.approx([0.5, 0, 2], abs=1e-2)
