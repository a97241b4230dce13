"""The default methods on the problems of the three theses."""

import numpy as np
import pytest

from benchmarks.problems.theses import FISH, GOMES, SANCHES, SANTOS
from scipy_penalty import minimize

CASES = SANTOS | SANCHES | {f"Gomes {name}": case for name, case in GOMES.items()}


@pytest.mark.parametrize("gradients", [True, False], ids=["gradients", "values"])
@pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])
@pytest.mark.parametrize("name", CASES)
def test_default_method_finds_the_verified_optimum(name, method, gradients):
    result = minimize(**CASES[name].arguments(gradients), method=method)
    assert result.success, result.message
    assert CASES[name].error(result.fun) < 1e-5
    assert result.maxcv < 1e-5


@pytest.mark.parametrize("name", FISH)
def test_fish_harvest_needs_no_method_derivatives_or_scaling(name):
    result = minimize(**FISH[name].arguments(gradients=False))
    assert result.success, result.message
    assert FISH[name].error(result.fun) < 1e-6
    assert result.maxcv < 1e-5


@pytest.mark.parametrize(
    ("name", "first", "last"),
    [
        ("fish I", [732.5, 746.67, 768], [-416.4333, -57.7599, 2.8069]),
        ("fish II", [982.5, 916.67, 938], [-1790.785, -3478.683, 2.7697]),
    ],
)
def test_fish_start_is_the_printed_trajectory(name, first, last):
    case = FISH[name]
    stocks = case.x0.reshape(3, 2, -1)[:, 1]
    np.testing.assert_allclose(stocks[:, [0, -1]].T, [first, last], rtol=3e-5)
    np.testing.assert_allclose(case.equalities(*case.x0), 0, atol=1e-10)
