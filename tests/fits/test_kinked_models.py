"""Fits whose failed steps are due to a kink or to the loss, and not to noise."""

import numpy as np
import pytest

from scipy_penalty import fit, least_squares


def degree_days(temperature, base, slope, threshold):
    return base + slope * np.maximum(threshold - temperature, 0)


@pytest.mark.parametrize("seed", [8, 15, 18, 29, 37])
def test_a_knot_on_a_reading_is_found_exactly(seed):
    rng = np.random.default_rng(seed)
    temperature = np.round(rng.uniform(-5, 28, 60))
    use = degree_days(temperature, 10, 2, 15.5) + 4 * rng.normal(size=60)
    result = least_squares(lambda p: degree_days(temperature, *p) - use, [5, 1, 17.3])

    def least_cost(threshold):
        design = np.column_stack([np.ones(60), np.maximum(threshold - temperature, 0)])
        return np.linalg.lstsq(design, use)[1][0] / 2

    assert result.success and "noise" not in result.message
    nearby = result.x[2] + np.linspace(-0.1, 0.1, 201)
    assert result.cost <= (1 + 1e-6) * min(map(least_cost, nearby))


def test_a_saturated_loss_is_no_noise():
    def energy(volume, least, best, bulk, slope):
        with np.errstate(invalid="ignore"):
            strain = (best / volume) ** (2 / 3) - 1
        return least + 9 * best * bulk / 16 * strain**2 * (strain * (slope - 4) + 2)

    volumes, scale = np.linspace(38, 44, 9), 1e-3
    energies = energy(volumes, -431.38, 41, 0.6, 4.3) + scale * np.sin(np.arange(9.0) ** 2) / 2
    result = least_squares(
        lambda p: energy(volumes, *p) - energies, [-431.38, 40, 1, 4], loss="arctan", f_scale=scale
    )
    assert result.success and np.abs(result.fun).min() < scale


def test_a_parameter_with_no_slope_at_zero_has_a_wide_interval():
    def signal(t, height, decay, floor):
        return np.hypot(height * np.exp(-t / decay), floor)

    rng, times = np.random.default_rng(5), np.arange(1, 13) * 10.0
    readings = signal(times, 1000, rng.uniform(25, 80), 30) + 12 * rng.normal(size=12)
    ends = fit(signal, times, readings, p0=[900, 50, 20]).interval("floor")
    np.testing.assert_allclose(ends, [-88.38, 88.38], rtol=1e-2)
