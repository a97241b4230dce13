"""What `fit` says of its parameters and its curve, against closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.optimize import OptimizeWarning

from scipy_penalty import Analysis, fit

T = np.linspace(0, 4, 12)
LINE = 1 + 2 * T + 0.3 * np.random.default_rng(0).normal(size=12)
DECAY = 3 * np.exp(-1.2 * T) + 0.15 * np.random.default_rng(1).normal(size=12)
KNOWN, QUANTILE = stats.linregress(T, LINE), stats.t(10).ppf(0.975)
BOTH_WAYS = np.array([-1, 1])


def line(t, level, slope):
    return level + slope * t


def decay(t, amount, rate):
    return amount * np.exp(-rate * t)


def test_a_line_has_the_textbook_figures():
    found = fit(line, T, LINE)
    assert isinstance(found, Analysis) and found.names == ["level", "slope"] and found.dof == 10
    assert_allclose(found.stderr, [KNOWN.intercept_stderr, KNOWN.stderr], rtol=1e-5)
    ends = KNOWN.slope + QUANTILE * KNOWN.stderr * BOTH_WAYS
    assert_allclose([found.interval("slope"), found.interval(-1)], [ends, ends], rtol=1e-5)


@pytest.mark.parametrize("prediction", [False, True])
def test_the_bands_of_a_line(prediction):
    found, at = fit(line, T, LINE), np.array([-1, 2, 6.0])
    leverage = 1 / 12 + (at - T.mean()) ** 2 / ((T - T.mean()) ** 2).sum()
    reach = QUANTILE * np.sqrt(found.chisquare / 10 * (leverage + prediction))
    expected = line(at, KNOWN.intercept, KNOWN.slope) + BOTH_WAYS[:, None] * reach
    assert_allclose(found.band(at, prediction=prediction), expected, rtol=1e-5)


def test_a_new_reading_needs_its_sigma_if_that_varies():
    found = fit(line, T, LINE, sigma=0.1 + T / 10, absolute_sigma=True)
    with pytest.raises(ValueError, match="`prediction`"):
        found.band([5.0], prediction=True)
    narrow, wide = (np.ptp(found.band([5.0], prediction=each)) / 2 for each in (False, 0.6))
    assert wide == pytest.approx(np.hypot(narrow, stats.norm.ppf(0.975) * 0.6))


def test_an_interval_follows_the_profile_in_a_few_refits():
    def squares(rate):
        shape = np.exp(-rate * T)
        return DECAY @ DECAY - (shape @ DECAY) ** 2 / (shape @ shape)

    best, calls = optimize.minimize_scalar(squares, (0.5, 2)), []
    limit = best.fun * (1 + QUANTILE**2 / 10)
    ends = [optimize.brentq(lambda rate: squares(rate) - limit, best.x, far) for far in (0.1, 5)]
    found = fit(lambda t, amount, rate: calls.append(0) or decay(t, amount, rate), T, DECAY,
                p0={"amount": 2}, bounds={"rate": (0, None)})  # fmt: skip
    calls.clear()
    assert_allclose(found.interval("rate"), ends, rtol=1e-4)
    assert len(calls) < 200
    assert_allclose(found.interval(lambda p: 1 / p[1]), 1 / np.array(ends[::-1]), rtol=1e-4)


def test_a_bound_ends_an_interval():
    edge = KNOWN.slope - KNOWN.stderr
    found = fit(line, T, LINE, bounds={"slope": (edge, None)})
    with pytest.warns(OptimizeWarning, match="lower end for `slope`: a bound"):
        assert found.interval("slope") == pytest.approx(
            [edge, KNOWN.slope + QUANTILE * KNOWN.stderr]
        )


def test_data_that_never_saturate_set_no_upper_limit():
    found = fit(
        lambda t, slope, half: slope * t / (1 + t / half), T[1:], LINE[1:] - 1 - T[1:] ** 2 / 20
    )
    with pytest.warns(OptimizeWarning, match="no limit"):
        low, high = found.interval("half", level=0.9999)
    assert low < found.x[1] and high == np.inf


def test_a_product_has_an_interval_and_a_band_although_its_factors_have_none():
    with pytest.warns(OptimizeWarning, match="`a` and `b` apart"):
        found = fit(lambda t, level, a, b: level + a * b * t, T, LINE)
    ends = KNOWN.slope + QUANTILE * KNOWN.stderr * BOTH_WAYS
    assert_allclose(found.interval(lambda p: p[1] * p[2]), ends, rtol=1e-4)
    assert_allclose(found.band([9.0]), fit(line, T, LINE).band([9.0]), rtol=1e-4)


def test_a_band_is_infinite_where_no_data_hold_the_curve():
    with pytest.warns(OptimizeWarning, match="`bend`"):
        found = fit(lambda t, a, b, bend: a + b * t + bend * np.maximum(t - 5, 0), T, LINE)
    with pytest.warns(OptimizeWarning, match="band is infinite"):
        low, _ = found.band([3.0, 7.0])
    assert np.isfinite(low).tolist() == [True, False]


def test_a_constraint_adds_freedom_and_has_a_price():
    found = fit(
        line, T, LINE, constraints={"type": "eq", "fun": lambda p: p[0] - 2, "name": "at 0"}
    )
    slope = T @ (LINE - 2) / (T @ T)
    assert found.dof == 11 and np.ptp(found.band([0.0])) < 1e-6 and "at 0" in str(found)
    assert found.shadow_prices[0][0] == pytest.approx(np.sum(2 + slope * T - LINE), rel=1e-4)


def test_the_report_rounds_to_the_errors_and_keeps_text_as_text():
    limit = {"type": "ineq", "fun": lambda p: 1e4 - p[1], "name": "<b>"}
    found = fit(line, T + 100, LINE, constraints=limit)
    assert f"{KNOWN.slope:.3f}" in str(found) and "level, slope" in str(found)
    assert "&lt;b&gt;" in found._repr_html_()


@pytest.mark.parametrize("model", [decay, lambda t, amount, rate: decay(t, amount, rate)])
def test_a_fit_pickles_with_what_it_has_computed(model):
    found = fit(model, T, DECAY)
    report, stored = str(found), pickle.loads(pickle.dumps(found))
    assert str(stored) == report and stored.interval("rate") == found.interval("rate")
    if model is decay:
        assert_allclose(stored.band(T), found.band(T))
    else:
        with pytest.raises(RuntimeError, match="Call `fit` again"):
            stored.band(T)


def test_later_changes_to_the_data_leave_a_fit_alone():
    t, y = T.copy(), LINE.copy()
    found = fit(line, t, y)
    t[:], y[:] = 0, 0
    assert found.interval("slope") == fit(line, T, LINE).interval("slope")


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(ValueError, match="`p0` names 'slop'.*slope"):
        fit(line, T, LINE, p0={"slop": 1})


def test_the_plot_shows_the_curve_over_the_residuals():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    found = fit(decay, T, DECAY)
    found.plot(figure.add_subplot())
    upper, lower = figure.axes
    grid, curve = upper.lines[-1].get_data()
    assert_allclose(curve, decay(grid, *found.x))
    assert_allclose(lower.lines[0].get_ydata(), DECAY - decay(T, *found.x))


def test_an_interval_is_followed_along_a_curved_valley():
    def haldane(s, top, half, inhibition):
        return top * s / (half + s + s * s / inhibition)

    rates = [1.2, 0.311, 2.012, 2.874, 4.197, 5.127, 4.481, 4.022, 2.534]
    found = fit(haldane, np.geomspace(0.5, 100, 9), rates, [10, 8, 40])
    for end in found.interval("half"):
        pinned = optimize.least_squares(
            lambda p, half=end: haldane(np.geomspace(0.5, 100, 9), p[0], half, p[1]) - rates,
            [10, 40],
        )
        rise = 6 * (2 * pinned.cost / found.chisquare - 1)
        assert rise**0.5 == pytest.approx(stats.t(6).ppf(0.975), rel=2e-3)


def test_a_model_that_has_changed_since_the_fit_is_refused():
    offset = [0.0]
    found = fit(lambda t, slope: offset[0] + slope * t, T, LINE)
    offset[0] = 1.0
    with pytest.raises(RuntimeError, match="no longer gives"):
        found.interval("slope")
