"""A call with no method and no constraints: SciPy's answer stands unless ours is lower."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen

from scipy_penalty import minimize


def arrhenius(p):
    kelvin = np.linspace(300, 400, 12)
    return np.sum((np.log(p[0] / 1e13) - (p[1] - 1e5) / (8.314 * kelvin)) ** 2)


FALSE_SUCCESSES = {  # the objective, the start and the bounds; each least value is 0
    "raw units": (arrhenius, [1e12, 8e4], [(1e6, 1e18), (1e3, 1e6)]),
    "tiny objective": (lambda x: 1e-7 * np.sum((x - [0.3, 0.6]) ** 2), [0.9, 0.1], [(0, 1)] * 2),
    "rounded": (lambda x: round(50 * np.sum((x - [3, -2]) ** 2), 2), [1.0, 1.0], None),
    "tied pieces": (lambda x: np.abs(x - 2).max(), [1.0, 1.0, 1.0], [(0, 9)] * 3),
}


@pytest.mark.parametrize("name", FALSE_SUCCESSES)
def test_a_false_success_of_scipys_is_put_right(name):
    fun, x0, bounds = FALSE_SUCCESSES[name]
    first, calls = fun(np.array(x0)), []
    theirs = scipy.optimize.minimize(fun, x0, bounds=bounds)
    assert theirs.success and theirs.fun > 1e-3 * first
    ours = minimize(lambda x: calls.append(1) or fun(x), x0, bounds=bounds)
    assert ours.success and ours.fun < 1e-4 * theirs.fun
    assert ours.nfev == len(calls) and ours.keys() >= theirs.keys()


@pytest.mark.parametrize(
    "bounds", [None, [(-5, 5)] * 3, [(-3, 0.5)] * 3, [(1, 1), (-5, 5), (-5, 5)]]
)
def test_a_smooth_call_is_scipys_own(bounds):
    for x0 in np.random.default_rng(0).uniform(-3, 3, (20, 3)):
        ours = minimize(rosen, x0, bounds=bounds)
        theirs = scipy.optimize.minimize(rosen, x0, bounds=bounds)
        assert np.array_equal(ours.x, theirs.x) and ours.keys() == theirs.keys()
        assert ours.nfev == theirs.nfev or not theirs.success


def test_a_call_with_every_variable_fixed_is_scipys_own():
    call = {"fun": rosen, "x0": [1, 2], "bounds": [(1, 1), (2, 2)]}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert ours.keys() == theirs.keys() and ours.nfev == theirs.nfev


def test_a_doubtful_answer_that_is_right_stands():
    call = {"fun": np.sum, "x0": [5e3, 7e3], "bounds": [(2e3, None)] * 2}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert np.array_equal(ours.x, theirs.x) and ours.message == theirs.message
    assert ours.nfev > theirs.nfev


def test_a_model_that_only_our_check_breaks_keeps_scipys_answer():
    def fragile(x):
        if x[0] > 2e3 + 0.01:
            raise ValueError("outside the table")
        return x[0]

    call = {"fun": fragile, "x0": [2e3], "bounds": [(2e3, None)]}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert ours.success and ours.x == theirs.x and ours.nfev > theirs.nfev


@pytest.mark.parametrize("asked", [{"tol": 0.1}, {"options": {"maxiter": 3}}])
def test_a_rough_answer_that_was_asked_for_stands(asked):
    call = {"fun": rosen, "x0": [-1.2, 1.0], "bounds": [(-5, 5)] * 2} | asked
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert np.array_equal(ours.x, theirs.x) and theirs.fun > 0.1
