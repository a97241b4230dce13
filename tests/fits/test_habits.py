"""What packages that are built on SciPy's fits rely on: bounds, data and arguments."""

import io
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_penalty import curve_fit, least_squares
from tests.fits.test_error_bars import T, Y, decay

IS_BAD = np.arange(T.size) % 10 == 4


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda p: 9 - p[0]}])
def test_calls_stay_strictly_inside_the_bounds(constraints):
    seen = []
    result = least_squares(lambda p: seen.append(p) or decay(T, *p) - Y + 2, [3, 0, 0],
                           bounds=(0, np.inf), constraints=constraints)  # fmt: skip
    assert result.success and result.active_mask[2] == -1 and np.min(seen) > 0


def test_a_start_on_a_bound_is_moved_in():
    assert least_squares(lambda x: np.log(x) - 1, [0.0], bounds=(0, 9)).x == pytest.approx(np.e)


def test_a_narrow_peak_is_not_lost_on_the_bound_of_its_width():
    t = np.linspace(-10, 10, 200)

    def peaks(p):
        return np.exp(-0.5 * ((t[:, None] - p[1::3]) / p[2::3]) ** 2) @ (p[::3] / p[2::3])

    y, lower = peaks(np.array([9, 0, 2.5, 10, 2.8, 0.4])), [-np.inf, -np.inf, 0] * 2
    result = least_squares(lambda p: peaks(p) - y, [3, 1, 2, 1, 2.6, 1], bounds=(lower, np.inf))
    assert result.success and result.cost < 1e-10


@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma"])
def test_masked_readings_are_left_out(name):
    given = {"xdata": T, "ydata": np.where(IS_BAD, -99, Y), "sigma": 0.05 + T / 100}
    right = curve_fit(decay, **{key: values[~IS_BAD] for key, values in given.items()})
    given[name] = np.ma.array(np.where(IS_BAD, np.nan, given[name]), mask=IS_BAD)
    for found, expected in zip(curve_fit(decay, **given), right, strict=True):
        assert_allclose(found, expected, rtol=1e-5)


def test_masked_residuals_are_left_out():
    y = np.ma.array(np.where(IS_BAD, -99, Y), mask=IS_BAD)
    found = least_squares(lambda p: decay(T, *p) - y, [3, 1, 0]).x
    assert_allclose(found, curve_fit(decay, T[~IS_BAD], Y[~IS_BAD])[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ydata": np.full(T.size, np.nan), "nan_policy": "omit"}, "`ydata` has no reading"),
        ({"ydata": np.ma.masked_all(T.size)}, "`ydata` has no reading"),
        ({"sigma": np.where(IS_BAD, np.nan, 1)}, "`sigma` must not contain NaN"),
        ({"sigma": 0.0}, "`sigma` must be positive"),
        ({"ydata": Y * ~IS_BAD, "sigma": np.sqrt(Y * ~IS_BAD)}, "`sigma` is zero where"),
    ],
)
def test_unusable_data_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | changes)


def test_an_epsfcn_below_rounding_is_that_rounding():
    assert_allclose(curve_fit(decay, T, Y, epsfcn=1e-32)[1], curve_fit(decay, T, Y)[1])


def test_a_callback_that_returns_a_count_stops_nothing():
    log = io.StringIO()
    result = least_squares(lambda p: decay(T, *p) - Y, [1, 1, 1], callback=lambda x: log.write("."))
    assert result.success and len(log.getvalue()) > 1


def test_a_dense_jacobian_may_be_treated_as_sparse():
    found = curve_fit(decay, T, Y, options={"sparse_jacobian": True})
    for ours, expected in zip(found, curve_fit(decay, T, Y), strict=True):
        assert_allclose(ours, expected, rtol=1e-4)


def test_a_fit_that_is_too_large_allocates_nothing():
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError):
            least_squares(lambda x: x - 1 + x.mean(), np.zeros(16_000))
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
