"""Bands, intervals and reports of models that soon leave their linearisation."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import OptimizeWarning

from scipy_penalty import fit


def test_the_band_of_a_forecast_of_a_thousand_cycles():
    def wave(t, height, period, start):
        return height * np.sin(2 * np.pi * (t - start) / period)

    times, later = np.linspace(0, 10, 25), np.array([100.0, 1095, 3650])
    readings = wave(times, 50, 3.5, 1) + np.random.default_rng(0).normal(0, 15, 25)
    found = fit(wave, times, readings, p0=[50, 3.5, 1])
    slopes = np.array([wave(later, *(found.x + 1e-30j * e)).imag / 1e-30 for e in np.eye(3)])
    errors = np.sqrt(np.diag(slopes.T @ found.covariance @ slopes))
    low, high = found.band(later)
    np.testing.assert_allclose((high - low) / 2, stats.t.ppf(0.975, 22) * errors, rtol=1e-2)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_a_profile_is_not_caught_where_two_terms_become_one():
    def hump(z):
        return -np.expm1(-z) / z - np.exp(-z)

    def yields(t, a, b, c, d, u, v):
        return a - b * np.expm1(-t / u) * u / t + c * hump(t / u) + d * hump(t / v)

    rng, terms = (
        np.random.default_rng(4),
        np.array([0.08, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30]),
    )
    truth = np.array([0.04, -0.02, 0.01, 0.02, 1.5, 9]) * rng.uniform(0.93, 1.07, 6)
    readings = yields(terms, *truth) + 3e-4 * rng.normal(size=12)
    found = fit(yields, terms, readings, p0=[0.03, 0, 0, 0, 1, 5])
    # By linear least squares for each u and v, the estimate's own valley meets the limit here.
    assert found.interval("u")[1] == pytest.approx(3.711, rel=1e-2)


def test_a_report_keeps_the_digits_of_an_interval_far_narrower_than_the_error():
    def level(t, volume, uptake, loss):
        return 500 / volume * uptake / (uptake - loss) * (np.exp(-loss * t) - np.exp(-uptake * t))

    rng, times = np.random.default_rng(5), np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
    truth = np.array([30, 0.4, 0.25]) * rng.uniform(0.93, 1.07, 3)
    found = fit(level, times, level(times, *truth) + 0.4 * rng.normal(size=10), p0=[20, 1, 0.1])
    row = next(line for line in repr(found).splitlines() if line.startswith("uptake")).split()
    assert (row[1], row[3], row[4]) == ("0.32", "0.17", "0.61")


def test_a_parameter_that_all_but_overflows_is_said_to_run_off():
    def growth(t, limit, lag, rate):
        return limit * np.exp(-lag * np.exp(-rate * t))

    times = np.linspace(0, 20, 10)
    readings = growth(times, 3000, 6, 0.02) + np.random.default_rng(3).normal(0, 2, 10)
    with pytest.warns(OptimizeWarning, match="`limit` runs off"):
        fit(growth, times, readings, p0=[3000, 6, 0.02])


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_a_profile_ends_where_rounding_ruins_the_model():
    def decline(t, first, rate, power):
        return first / (1 + power * rate * t) ** (1 / power)

    rng, days = np.random.default_rng(2), np.arange(0, 720, 30)
    flows = decline(days, 900, 0.003, rng.uniform(0.01, 0.5))
    readings = flows * (1 + 0.08 * rng.normal(size=24))
    found = fit(
        decline, days, readings, [1000, 0.01, 0.5], 0.08 * flows, bounds=(0, [np.inf, 1, 2])
    )
    assert found.interval("rate")[1] == pytest.approx(0.00344, rel=1e-2)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_a_profile_does_not_leap_to_a_higher_valley():
    def grip(slip, b, c, d, e):
        return d * np.sin(c * np.arctan(b * slip - e * (b * slip - np.arctan(b * slip))))

    rng, slips = np.random.default_rng(2), np.linspace(-0.25, 0.25, 40)
    forces = grip(slips, *(np.array([10, 1.5, 4000, 0.4]) * np.exp(rng.normal(0, 0.12, 4))))
    forces += 60 * rng.choice([0.3, 1, 2]) * rng.normal(size=40)
    # Refits in steps of 0.2 stay within the limit up to d = 8000.
    assert not fit(grip, slips, forces, p0=[10, 1.3, 3000, 0]).interval("d")[1] < 8000


def test_rounded_values_of_a_collinear_model_leave_a_stated_doubt():
    def gap(kelvin, coldest, slope, knee):
        return (coldest - slope * kelvin**2 / (kelvin + knee)).round(4)

    kelvin, notes = np.linspace(10, 300, 12), []
    for rng in map(np.random.default_rng, range(25)):
        readings = 3.5 - 9e-4 * kelvin**2 / (kelvin + 830) + rng.normal(0, 1.5e-3, 12)
        with pytest.warns(OptimizeWarning, match="uncertain by about|not be estimated|runs off"):
            notes += fit(gap, kelvin, readings, [3.5, 5e-4, 300], 1.5e-3, absolute_sigma=True).notes
    assert any("uncertain by about" in note for note in notes)


def test_a_band_where_the_terms_of_the_model_cancel():
    def debye(q, height, radius):
        u = (q * radius) ** 2
        return 2 * height * (np.exp(-u) - 1 + u) / u**2

    angles = np.linspace(0.01, 0.2, 30)
    readings = debye(angles, 100, 30) + np.random.default_rng(0).normal(size=30)
    found = fit(debye, angles, readings, [90, 25])
    low, high = found.band(np.logspace(-4, -3.5, 6))
    np.testing.assert_allclose((high - low) / 2, stats.t.ppf(0.975, 28) * found.stderr[0], 0.03)


def test_the_band_of_two_power_laws_is_right_at_every_point():
    def loss(sizes, floor, a, alpha, b, beta):
        return floor + a / sizes[0] ** alpha + b / sizes[1] ** beta

    def grid(count, wider):
        axes = np.geomspace(1e7, 1e10 * wider, count), np.geomspace(1e9, 1e12 * wider, count)
        return np.reshape(np.meshgrid(*axes), (2, -1))

    truth, random = np.array([1.7, 400, 0.34, 410, 0.28]), np.random.default_rng(1)
    sigma = 0.007 * (exact := loss(grid(6, 1), *truth))
    readings = exact + sigma * random.normal(size=36)
    found = fit(loss, grid(6, 1), readings, truth * np.exp(random.normal(0, 0.15, 5)), sigma)
    slopes = np.array([loss(grid(25, 10), *(found.x + 1e-30j * e)).imag / 1e-30 for e in np.eye(5)])
    errors = np.sqrt(np.diag(slopes.T @ found.covariance @ slopes))
    low, high = found.band(grid(25, 10))
    assert (high - low) / 2 == pytest.approx(stats.t.ppf(0.975, found.dof) * errors, rel=5e-3)


def test_a_band_closes_where_an_equality_pins_the_curve():
    def resonance(f, height, skew, centre, width, floor):
        detuning = (f - centre) / width
        return height * (skew + detuning) ** 2 / (1 + detuning**2) + floor

    f, truth = 5e9 + np.linspace(-1e5, 1e5, 80), [1e-9, 1.5, 5e9, 1.2e4, 2e-9]
    readings = resonance(f, *truth) + np.random.default_rng(1).normal(0, 1e-10, 80)
    pin = {"type": "eq", "fun": lambda p: resonance(f[3], *p) - resonance(f[3], *truth)}
    low, high = fit(resonance, f, readings, truth, constraints=pin).band(f)
    assert high[3] - low[3] < 1e-3 * (high - low).max()


@pytest.mark.parametrize("noise", [4e-3, 5e-3, 2e-2])
def test_a_line_centre_whose_error_spans_few_floats(noise):
    def line(f, height, centre, width, floor):
        return floor + height / (1 + ((f - centre) / width) ** 2)

    origin, detuning = 4.29e14, np.linspace(-2e3, 2e3, 41).round()
    readings = line(detuning, 0.5, 40, 300, 0.1) + np.random.default_rng(0).normal(0, noise, 41)
    near = fit(line, detuning, readings, [0.4, 100, 250, 0.12])
    far = fit(line, origin + detuning, readings, [0.4, origin + 100, 250, 0.12])
    assert far.stderr == pytest.approx(near.stderr, rel=5e-3)
    with pytest.warns(OptimizeWarning, match="few floats"):
        ends = np.subtract(far.interval("centre"), origin)
    assert ends == pytest.approx(near.interval("centre"), abs=0.05 * near.stderr[1])


def test_no_end_is_given_where_the_other_parameters_run_off():
    def warming(t, final, gap, rate):
        return final + gap * np.exp(-rate * t)

    times, truth = np.linspace(0, 600, 20), [350, -50, 6e-4]
    readings = warming(times, *truth) + np.random.default_rng(0).normal(0, 0.6, 20)
    found = fit(warming, times, readings, truth, np.full(20, 0.6), absolute_sigma=True)
    # The profile goes on through a rate of zero, to -6.8e-4.
    with pytest.warns(OptimizeWarning, match="other parameters run off"):
        low, high = found.interval("rate")
    assert np.isnan(low) and high == pytest.approx(8.4e-4, rel=0.01)
