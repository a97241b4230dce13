"""The covariance of a fit is right in any units and through noise, or else it says why not."""

import warnings
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeWarning

from scipy_penalty import curve_fit, least_squares

T = np.linspace(0, 5, 40)
TRUTH = np.array([5.0, 0.7, 1.0])


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def readings(model, t, truth, seed=0, share=0.01):
    clean = model(t, *truth)
    return clean + share * np.ptp(clean) * np.random.default_rng(seed).normal(size=t.size)


Y = readings(decay, T, TRUTH)


def reference(model, t, y, start):
    """A tight fit with exact derivatives, in units of the start."""
    start = np.asarray(start, dtype=float)
    found = optimize.least_squares(lambda u: model(t, *(start * u)) - y, 1 + 0 * start, "cs",
                                   x_scale="jac", ftol=1e-15, xtol=1e-15, gtol=1e-15)  # fmt: skip
    inverse = start[:, None] * np.linalg.pinv(found.jac)
    return start * found.x, inverse @ inverse.T * 2 * found.cost / (y.size - start.size)


def assert_same_fit(found, right, rtol=0.01):
    errors = np.sqrt(right[1].diagonal())
    assert (np.abs(found[0] - right[0]) < 0.1 * errors).all()
    assert_allclose(np.sqrt(found[1].diagonal()), errors, rtol=rtol)


@pytest.mark.parametrize("seed", range(25))
def test_a_change_of_units_or_origin_changes_the_fit_by_just_that_map(seed):
    rng = np.random.default_rng(seed)
    units, height = 10 ** rng.uniform(-9, 9, 3), 10 ** rng.uniform(-9, 9)
    origin = units * rng.choice([0, 1, -1], 3) * 10 ** rng.uniform(0, 6, 3)
    y, start = readings(decay, T, TRUTH, seed), TRUTH * rng.uniform(0.7, 1.3, 3)
    popt, pcov = curve_fit(decay, T, y, start)
    mapped = curve_fit(lambda t, *q: height * decay(t, *((q - origin) / units)), T, height * y,
                       origin + units * start)  # fmt: skip
    errors = np.sqrt(pcov.diagonal())
    assert_allclose(((mapped[0] - origin) / units - popt) / errors, 0, atol=1e-2)
    assert_allclose((mapped[1] / np.outer(units, units) - pcov) / np.outer(errors, errors), 0,
                    atol=5e-3)  # fmt: skip


@pytest.mark.parametrize(
    ("model", "t", "truth", "start"),
    [
        (lambda t, a, k: a * np.exp(k * t), np.arange(1990.0, 2020), [5e-16, 0.02], [1, 0]),
        (lambda t, a, b, c: a + b * t + c * t * t, 2e5 * T, [20, -3e-6, 2e-12], None),
        (lambda t, a, b: a + b * t, 1.68e18 + 1e15 * T, [-1e3, 6e-16], None),
    ],
    ids=["growth in years", "parabola up to a million", "line through dates"],
)
def test_collinear_parameters_have_their_errors(model, t, truth, start):
    y = readings(model, t, truth)
    assert_same_fit(curve_fit(model, t, y, start), reference(model, t, y, truth))


@pytest.mark.parametrize("is_refit", [False, True])
@pytest.mark.parametrize("noise", [1e-9, 1e-7, 1e-5])
def test_noise_in_the_model_leaves_the_errors_alone(noise, is_refit):
    def noisy(t, *p):
        wobble = np.random.default_rng(zlib.crc32(np.array(p).tobytes())).normal(size=t.size)
        return decay(t, *p) * (1 + noise * wobble)

    right = reference(decay, T, Y, TRUTH)
    assert_same_fit(curve_fit(noisy, T, Y, right[0] if is_refit else [3, 1, 0]), right)


def test_tiny_jumps_neither_shrink_an_error_nor_prolong_the_fit():
    calls = []

    def jumping(t, a, k, c):
        calls.append(0)
        return decay(t, a, k, c) + 1e-4 * (np.floor(700 * k) % 2) * np.cos(t)

    assert_same_fit(curve_fit(jumping, T, Y, [3, 1, 0]), reference(decay, T, Y, TRUTH), 0.03)
    assert len(calls) < 200


def test_a_loose_integrator_gives_the_errors_of_a_tight_one():
    def solved(t, a, k, c):
        return solve_ivp(lambda _, y: -k * y, (0, 5), [a], t_eval=t).y[0] + c

    found, right = curve_fit(solved, T, Y, [3, 1, 0]), reference(decay, T, Y, TRUTH)
    assert_allclose(found[1].diagonal(), right[1].diagonal(), rtol=0.05)


def test_a_column_that_lacks_a_factor_is_named_and_replaced():
    def jac(t, a, k, c):
        return np.c_[np.exp(-k * t), -t * np.exp(-k * t), t**0]

    with pytest.warns(OptimizeWarning, match=r"entry \[\d+, 1\] of the `jac`"):
        found = curve_fit(decay, T, Y, [3, 1, 0], jac=jac)
    assert_same_fit(found, reference(decay, T, Y, TRUTH))


@pytest.mark.parametrize("tiny", [1e-7, 1e-12, 1e-30, 0.0])
def test_a_tiny_sigma_pins_its_point(tiny):
    popt, pcov = curve_fit(decay, T, Y, [3, 1, 0], np.where(T == 0, tiny, 0.05))
    right = reference(lambda t, a, k: decay(t, a, k, Y[0] - a), T[1:], Y[1:], TRUTH[:2])
    assert_same_fit((popt[:2], pcov[:2, :2]), right)
    assert popt[0] + popt[2] == pytest.approx(Y[0], abs=1e-10)


def test_the_rounding_of_a_pinned_point_does_not_swell_the_errors():
    years, y = 2000 + 6 * T, readings(lambda t, c: c * (t - 2) ** 2, T, [1.0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lost in the model's rounding")
        popt, pcov = curve_fit(lambda t, c, b, a: a + b * t + c * t * t, years, y,
                               sigma=np.where(T == 0, 0, 1.0))  # fmt: skip
    right = reference(lambda t, c, b: y[0] + b * t + c * t * t, 6 * T[1:], y[1:], [0.03, -0.7])
    assert_same_fit((popt[:1], pcov[:1, :1]), (right[0][:1], right[1][:1, :1]))


def test_an_idle_parameter_leaves_the_others_their_errors():
    with pytest.warns(OptimizeWarning, match="does not respond to `onset`"):
        popt, pcov = curve_fit(lambda t, a, k, c, onset: decay(t, a, k, c) * (t > onset), T, Y,
                               [3, 1, 0, -1e9])  # fmt: skip
    assert np.isinf(pcov[3]).all()
    assert_same_fit((popt[:3], pcov[:3, :3]), reference(decay, T, Y, TRUTH))


def test_a_step_has_no_slope_to_give_an_error():
    t = np.arange(200.0)
    y = np.where(t < 61.5, 2, 5) + 0.3 * np.random.default_rng(0).normal(size=200)
    with pytest.warns(OptimizeWarning, match="`at`"):
        _, pcov = curve_fit(lambda t, at, a, b: np.where(t < at, a, b), t, y, [30, 1, 4])
    assert pcov[0, 0] == np.inf


def test_a_parameter_that_runs_off_is_named_and_not_chased():
    t, calls = np.arange(1.0, 12, 2), []

    def model(t, reach):
        calls.append(0)
        return 2 - np.exp(-((t / reach) ** 0.5))

    with pytest.warns(OptimizeWarning, match="`reach` runs off"):
        curve_fit(model, t, [0.3, 0.4, 0.6, 0.7, 0.9, 0.8], [6], bounds=(0, np.inf))
    assert len(calls) < 180


def test_whole_parameters_have_the_errors_of_continuous_ones():
    y = 3 * T + 2 + 0.1 * np.sin(40 * T)
    popt, pcov = curve_fit(lambda t, a, b: a * t + b, T, y, options={"integrality": [1, 1]})
    assert popt.tolist() == [3, 2]
    assert_allclose(pcov, np.polyfit(T, y, 1, cov=True)[1], rtol=0.05)


def test_least_squares_returns_the_jacobian_that_the_values_bear_out():
    result = least_squares(lambda p: np.round(decay(T, *p), 6) - Y, [3, 1, 0])
    a, k, _ = result.x
    assert result.success
    assert_allclose(result.jac, np.c_[np.exp(-k * T), -a * T * np.exp(-k * T), T**0], atol=0.02)


@pytest.mark.parametrize("epoch", [1.7e9, 1.7e12])
def test_a_step_in_time_stamps_is_fitted_as_in_seconds(epoch):
    def step(t, height, middle, width):
        return height * np.tanh((t - middle) / width)

    t = np.linspace(0, 20, 60)
    y = readings(step, t, [3, 9, 0.8])
    popt, pcov = curve_fit(step, epoch + t, y, [2, epoch + 10, 1], maxfev=300)
    assert_same_fit((popt - [0, epoch, 0], pcov), reference(step, t, y, [3, 9, 0.8]))


@pytest.mark.filterwarnings("ignore:The model's steps or noise leave")
def test_steps_within_a_standard_error_count_in_its_slope():
    def stepped(t, a, k, c):  # half of the rate's effect comes in steps
        return decay(t, a, (k + 0.004 * np.round(k / 0.004)) / 2, c)

    found, right = curve_fit(stepped, T, Y, [3, 1, 0]), reference(decay, T, Y, TRUTH)
    assert_allclose(np.sqrt(found[1].diagonal()), np.sqrt(right[1].diagonal()), rtol=0.15)


def test_an_entry_that_the_pattern_lacks_is_measured_and_named():
    readings, unit = 2 + np.sin(np.arange(24.0)), np.eye(24)
    with pytest.warns(OptimizeWarning, match=r"`jac_sparsity` lacks entry \[24, 23\]"):
        result = least_squares(
            lambda u: np.append(np.exp(u) - readings, 5 * (u - np.roll(u, 1))),
            np.zeros(24),
            jac_sparsity=np.vstack([unit, unit + np.eye(24, k=-1)]),
        )
    exact = np.vstack([np.diag(np.exp(result.x)), 5 * (unit - np.roll(unit, 1, axis=0))])
    np.testing.assert_allclose(result.jac.toarray(), exact, atol=1e-4)


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("seed", range(4))
def test_no_column_of_a_jacobian_escapes_its_test(column, seed):
    def stretched(t, height, time, power, floor):
        return height * np.exp(-((t / time) ** power)) + floor

    def slopes(t, *p):
        return np.transpose([stretched(t, *(p + 1e-30j * e)).imag / 1e-30 for e in np.eye(4)])

    def slipped(t, *p):
        return slopes(t, *p) * (1 + 0.1 * np.eye(4)[column])

    times, truth = np.geomspace(2.5e-3, 25, 40), [2, 1, 0.6, 0.1]
    readings = stretched(times, *truth) + np.random.default_rng(seed).normal(0, 0.01, 40)
    right = curve_fit(stretched, times, readings, truth, jac=slopes)[1]
    with pytest.warns(OptimizeWarning, match="jac"):
        found = curve_fit(stretched, times, readings, truth, jac=slipped)[1]
    assert found == pytest.approx(right, rel=1e-2)


@pytest.mark.parametrize("start", [(1e-7 / 2e8**7, 7), (1e-49, 5)])
def test_a_bound_of_zero_lets_a_factor_be_as_small_as_it_needs(start):
    def creep(pascal, factor, power):
        return factor * pascal**power

    pascal = np.geomspace(1e8, 3e8, 15)
    sigma = 0.05 * creep(pascal, 1e-7 / 2e8**7, 7)
    rates = sigma * np.random.default_rng(1).normal(20, 1, 15)
    found = curve_fit(creep, pascal, rates, start, sigma, bounds=(0, np.inf))
    best = optimize.curve_fit(
        lambda pascal, log, power: np.exp(log + power * np.log(pascal)),
        pascal, rates, [-149, 7], sigma,
    )  # fmt: skip
    assert found[0][1] == pytest.approx(best[0][1], rel=1e-4)
    assert found[1][1, 1] == pytest.approx(best[1][1, 1], rel=1e-2)


@pytest.mark.parametrize("seed", range(12))
def test_a_squared_term_near_zero_still_takes_part_in_an_equality(seed):
    def allan(tau, white, floor, walk):
        return np.sqrt(white**2 / tau + floor**2 + walk**2 * tau / 3)

    taus, truth = np.geomspace(0.1, 1e4, 30), np.array([2e-4, 1e-6, 3e-7])
    sigma = 0.02 * allan(taus, *truth)
    readings = sigma * np.random.default_rng(seed).normal(50, 1, 30)
    through = {"type": "eq", "fun": lambda p: allan(1e4, *p) - allan(1e4, *truth)}
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        p, pcov = curve_fit(allan, taus, readings, 1.2 * truth, sigma, True, constraints=through)
    # With the floor eliminated, the square of the curve is linear in the other two squares.
    slopes = np.transpose([p[0] * (1 / taus - 1e-4), p[2] * (taus - 1e4) / 3])
    slopes /= (allan(taus, *p) * sigma)[:, None]
    assert told or pcov[2, 2] / np.linalg.inv(slopes.T @ slopes)[1, 1] == pytest.approx(1, abs=0.05)
