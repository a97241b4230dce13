"""Non-negative least squares from a guess of the columns in use."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_penalty._compat import nnls
from scipy_penalty._nonnegative import lawson_hanson


@pytest.mark.parametrize("shape", [(30, 10), (10, 30), (30, 60)])
@pytest.mark.parametrize("rank", [4, 30])
def test_any_guess_leads_to_the_best_fit(shape, rank):
    rng = np.random.default_rng(0)
    for share in np.linspace(0, 1, 40):
        matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
        matrix[:, -2:] = matrix[:, :2]
        target, guess = rng.normal(size=shape[0]), rng.random(shape[1]) <= share
        weights, misfit = lawson_hanson(matrix, target, 400, guess)
        residual = target - matrix @ weights
        assert weights.min() >= 0 and (residual @ matrix).max() < 1e-7
        assert_allclose(
            [misfit, weights @ (residual @ matrix)], [np.linalg.norm(residual), 0], atol=1e-6
        )


def test_a_right_guess_takes_no_step():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(60, 40)), rng.normal(size=60)
    expected = nnls(matrix, target, maxiter=400)[0]
    assert_allclose(lawson_hanson(matrix, target, 0, expected > 0)[0], expected, atol=1e-12)
    with pytest.raises(RuntimeError, match="iterations"):
        lawson_hanson(matrix, target, 5)
