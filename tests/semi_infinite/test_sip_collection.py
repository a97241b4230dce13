"""The forty published problems, checked by code that shares nothing with the solver."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose

from benchmarks.problems.semi_infinite import INSTANCES

ACCURACY = 1e-6


@cache
def solved(name, method=None):
    return INSTANCES[name].solve(method=method, options={"maxiter": 500})


def is_best(name, method=None):
    result, instance = solved(name, method), INSTANCES[name]
    return result.success and instance.error(result.fun) <= ACCURACY


def gradient(fun, x):
    return np.array([fun(x + step) - fun(x - step) for step in 1e-6 * np.eye(x.size)]) / 2e-6


def assert_strict_local_solution(instance, result):
    """Check the second-order sufficient conditions of the reduced problem."""
    assert instance.bounds is None and not instance.finite
    x = result.x
    contacts = [
        (constraint, t, multiplier)
        for constraint, entry in zip(instance.constraints(), result.semi_infinite, strict=True)
        for t, multiplier in zip(entry.points, entry.multipliers, strict=True)
    ]
    normals = np.array([gradient(lambda x, c=c, t=t: c.fun(x, t), x) for c, t, _ in contacts])
    multipliers = np.array([multiplier for *_, multiplier in contacts])
    assert (multipliers > 0).all()
    assert_allclose([c.fun(x, t) for c, t, _ in contacts], 0, atol=ACCURACY)
    slopes = gradient(instance.fun, x)
    assert_allclose(multipliers @ normals, slopes, atol=1e-4 * np.abs(slopes).max())

    def dip(constraint, x, t):
        return scipy.optimize.minimize(
            lambda t: constraint.fun(x, t), t, method="TNC", bounds=constraint.t_bounds, tol=1e-14
        ).fun

    def lagrangian(x):
        return instance.fun(x) - sum(multiplier * dip(c, x, t) for c, t, multiplier in contacts)

    def bend(move):
        return lagrangian(x + move) + lagrangian(x - move) - 2 * lagrangian(x)

    moves = 1e-3 * scipy.linalg.null_space(normals, rcond=1e-6).T
    if len(moves):
        hessian = [[bend(a + b) - bend(a - b) for a in moves] for b in moves]
        assert np.linalg.eigvalsh(hessian).min() > 0


@pytest.mark.parametrize("name", INSTANCES)
def test_ends_feasible_at_the_best_value_or_a_local_solution(name):
    instance, result = INSTANCES[name], solved(name)
    assert result.success, result.message
    assert instance.violation(result.x) <= ACCURACY
    if not is_best(name):
        assert_strict_local_solution(instance, result)


def test_nine_in_ten_reach_the_best_value():
    missed = [name for name in INSTANCES if not is_best(name)]
    assert len(missed) <= 0.1 * len(INSTANCES), missed


def test_a_solution_without_multipliers_is_not_given_up_for_the_tolerance():
    assert is_best("watson1")


@pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])
def test_each_method_reaches_most_best_values(method):
    missed = [n for n in INSTANCES if not is_best(n, method) or solved(n, method).maxcv > ACCURACY]
    assert len(missed) <= 0.15 * len(INSTANCES), missed
    assert {solved(name, method).method for name in INSTANCES} == {method}


def test_filter_has_the_ripple_of_remez():
    taps = scipy.signal.remez(25, [0, 0.2, 0.25, 0.5], [1, 0], grid_density=2048)
    passed, stopped = (
        np.abs(scipy.signal.freqz(taps, worN=np.pi * np.linspace(*band, 20_001))[1])
        for band in ((0, 0.4), (0.5, 1))
    )
    result = solved("fir25")
    assert result.fun == pytest.approx(max(np.abs(passed - 1).max(), stopped.max()), rel=1e-6)
    assert_allclose(np.r_[result.x[0], result.x[1:13] / 2], taps[12:], atol=1e-6)
    assert sum(len(entry.points) for entry in result.semi_infinite) == 14


@pytest.mark.parametrize("name", ["watson3", "watson8", "mixed5", "priceT3"])
def test_plain_functions_give_what_vectorized_ones_do(name):
    result = INSTANCES[name].solve(vectorized=False)
    assert result.success
    assert result.fun == pytest.approx(solved(name).fun, rel=1e-7)


@pytest.mark.parametrize(
    ("example", "name", "unit"), [("filter", "fir25", 1), ("chimneys", "stack3", 100)]
)
def test_examples_of_the_manual(example, name, unit):
    script = Path(__file__).parents[2] / "docs" / "examples" / f"semi_infinite_{example}.py"
    result = runpy.run_path(str(script))["design"]()
    assert result.success and INSTANCES[name].error(result.fun / unit) <= ACCURACY


def test_the_independent_scan_sees_a_violation_between_grid_points():
    corner_of_a_decagon = np.array([0.0, -1 / np.cos(np.pi / 10)])
    assert INSTANCES["powell1"].violation(corner_of_a_decagon) == pytest.approx(0.0514622)
