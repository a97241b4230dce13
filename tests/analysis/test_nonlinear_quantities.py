"""Intervals of nonlinear functions of a linear model's parameters, whose region is an ellipsoid."""

import warnings

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning
from scipy.special import ndtri

from scipy_penalty import analyze, fit

PLACES = np.linspace(-1, 1, 12)
DESIGN, SIGMA = np.vander(PLACES, 3, increasing=True), 0.6
QUANTITIES = {
    "product": lambda p: p[0] * p[1],
    "trough": lambda p: p[2] - np.hypot(p[0], p[1]),
    "peak": lambda p: (DESIGN @ p).max(axis=0),
    "resonance": lambda p: 1 / np.hypot(1 - (p[0] + 0.7) ** 2, 0.3 * (p[1] + 2)),
}


def answers(seed):
    """Return a fit, the same as an analysis, and points on the surface of their region."""
    rng = np.random.default_rng(seed)
    readings = DESIGN @ [0.3, 0.3, 0.2] + SIGMA * rng.normal(size=PLACES.size)
    found = fit(
        lambda x, a, b, c: a + b * x + c * x**2, PLACES, readings, sigma=SIGMA, absolute_sigma=True
    )
    analysis = analyze(lambda p: np.sum((DESIGN @ p - readings) ** 2) / (2 * SIGMA**2), found.x)
    sphere = rng.normal(size=(3, 100_000))
    sphere *= ndtri(0.975) / np.linalg.norm(sphere, axis=0)
    root = np.linalg.cholesky(SIGMA**2 * np.linalg.inv(DESIGN.T @ DESIGN))
    return found, analysis, found.x[:, None] + root @ sphere


@pytest.mark.parametrize("name", QUANTITIES)
@pytest.mark.parametrize("seed", range(3))
def test_an_end_is_the_farthest_of_all_branches(name, seed):
    *found, surface = answers(seed)
    values = QUANTITIES[name](surface)
    for each in found:
        low, high = each.interval(QUANTITIES[name])
        assert low == pytest.approx(values.min(), abs=0.02 * np.ptp(values))
        assert high == pytest.approx(values.max(), abs=0.02 * np.ptp(values))


def test_an_antilogarithm_keeps_its_digits_at_both_ends():
    for each in answers(0)[:2]:
        ends = each.interval(lambda p: 10 ** (20 * p[0]))
        np.testing.assert_allclose(np.log10(ends), 20 * np.array(each.interval(0)), atol=0.01)


def test_a_count_is_within_one_of_its_ends():
    *found, surface = answers(4)
    counts = np.ceil(40 * surface[1])
    for each in found:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OptimizeWarning)
            ends = each.interval(lambda p: np.ceil(40 * p[1]))
        np.testing.assert_allclose(ends, [counts.min(), counts.max()], atol=1)
