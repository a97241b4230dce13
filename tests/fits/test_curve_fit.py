"""`curve_fit`: SciPy's covariance without constraints, and the right one with them."""

import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeWarning

from scipy_penalty import curve_fit

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)
CORRELATED = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(30), range(30)))


def decay(t, a, rate, floor):
    return a * np.exp(-rate * t) + floor


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"sigma": 0.1 + T / 10},
        {"sigma": CORRELATED, "absolute_sigma": True},
        {"bounds": (0, [2, 9, 9])},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.05},
    ],
)
def test_without_constraints_it_agrees_with_scipy(given):
    theirs = so.curve_fit(decay, T, Y, ftol=1e-14, xtol=1e-14, **given)
    for found, wanted in zip(curve_fit(decay, T, Y, **given), theirs, strict=True):
        assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_an_active_constraint_shapes_the_covariance_and_adds_a_degree_of_freedom(kind):
    found, covariance = curve_fit(
        decay, T, Y, constraints={"type": kind, "fun": lambda p: p[0] + p[2] - 3.2}
    )
    fewer, theirs = so.curve_fit(lambda t, a, rate: decay(t, a, rate, 3.2 - a), T, Y, found[:2])
    spread = np.array([[1, 0], [0, 1], [-1, 0]])
    assert_allclose(found[:2], fewer, 1e-5)
    assert_allclose(covariance, spread @ theirs @ spread.T, 1e-4)


def test_an_idle_constraint_changes_nothing():
    idle = curve_fit(decay, T, Y, constraints=LinearConstraint([1, 0, 1], ub=9))
    assert_allclose(idle[1], curve_fit(decay, T, Y)[1], 1e-4)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_calendar_years(degree):
    year = np.arange(1995.0, 2025)
    y = 50 + 0.06 * (year - 2010) ** 2 + np.random.default_rng(0).normal(size=30)
    found, covariance = curve_fit(lambda t, *p: np.polyval(p, t), year, y, np.ones(degree + 1))
    centred, theirs = np.polyfit(year - 2010, y, degree, cov=True)
    assert abs(found[0] - centred[0]) < 1e-2 * theirs[0, 0] ** 0.5
    assert covariance[0, 0] == pytest.approx(theirs[0, 0], rel=1e-2)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    with pytest.warns(OptimizeWarning, match="do not determine `a` and `b` apart"):
        _, covariance = curve_fit(lambda t, a, b, c: a * b * t + c, T, Y, [1, 2, 0])
    assert np.isinf(covariance[:2]).all()
    assert covariance[2, 2] == pytest.approx(np.polyfit(T, Y, 1, cov=True)[1][1, 1], rel=1e-4)


def test_a_failure_raises_with_the_best_point():
    with pytest.raises(RuntimeError, match="Optimal parameters not found.*maxfev = 9") as raised:
        curve_fit(decay, T, Y, maxfev=9)
    assert raised.value.result.x.shape == (3,)


def test_the_full_output_holds_the_jacobians_factors():
    _, covariance, details, *_ = curve_fit(decay, T, Y, absolute_sigma=True, full_output=True)
    triangle, order = np.triu(details["fjac"].T[:3]), details["ipvt"]
    assert_allclose(np.linalg.inv(triangle.T @ triangle), covariance[np.ix_(order, order)], 1e-6)


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="'constraint'"):
        curve_fit(decay, T, Y, constraint=())
