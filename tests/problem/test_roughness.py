"""The measurement of noise."""

import numpy as np
import pytest

from scipy_penalty._problem.probing.roughness import NODES, SHRINKING, _scatter


@pytest.mark.parametrize(
    ("noise", "deviation"), [(np.sin, 0.5**0.5), (lambda t: t - np.round(t), 12**-0.5)]
)
def test_periodic_noise_shows_whatever_its_period(noise, deviation):
    found = _scatter(noise(np.outer(NODES, np.geomspace(1e2, 1e6, 2000))))
    assert np.sqrt(np.mean(found**2)) == pytest.approx(deviation, rel=0.05)
    assert found.min() > deviation / SHRINKING
