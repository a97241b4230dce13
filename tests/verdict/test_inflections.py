"""The skew-normal likelihood is stationary at zero skewness, and falls on along a curved valley."""

import numpy as np
import pytest
from scipy import special, stats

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
