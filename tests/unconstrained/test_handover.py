"""A call with no method and no constraints: SciPy's answer stands if it earns the certificate."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen

import scipy_penalty._minimize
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
    refused = 0  # L-BFGS-B may stop with a gradient just above the certificate's 1e-4
    for x0 in np.random.default_rng(0).uniform(-3, 3, (20, 3)):
        ours = minimize(rosen, x0, bounds=bounds)
        theirs = scipy.optimize.minimize(rosen, x0, bounds=bounds)
        assert ours.success and ours.fun <= theirs.fun
        if theirs.success and ours.fun < theirs.fun:
            refused += 1
        elif theirs.success:
            assert np.array_equal(ours.x, theirs.x) and ours.keys() == theirs.keys()
            assert ours.message == theirs.message and theirs.nfev < ours.nfev <= theirs.nfev + 40
    assert refused <= 1


def test_a_call_with_every_variable_fixed_is_scipys_own():
    call = {"fun": rosen, "x0": [1, 2], "bounds": [(1, 1), (2, 2)]}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert ours.keys() == theirs.keys() and ours.nfev == theirs.nfev


def test_an_answer_in_large_units_that_is_right_stands():
    call = {"fun": np.sum, "x0": [5e3, 7e3], "bounds": [(2e3, None)] * 2}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert np.array_equal(ours.x, theirs.x) and ours.message == theirs.message
    assert ours.nfev > theirs.nfev


def test_a_model_that_only_our_check_breaks_keeps_scipys_point_but_is_no_success():
    def fragile(x):
        if x[0] > 2e3 + 1e-6:
            raise ValueError("outside the table")
        return x[0]

    call = {"fun": fragile, "x0": [2e3], "bounds": [(2e3, None)]}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert not ours.success and ours.x == theirs.x and ours.nfev > theirs.nfev
    assert "could not be tested" in ours.message and "ValueError" in ours.message


def test_a_budget_that_leaves_nothing_for_the_check_is_no_success():
    call = {"fun": rosen, "x0": [-1.2, 1.0], "bounds": [(-5, 5)] * 2}
    spent = scipy.optimize.minimize(**call).nfev
    ours = minimize(**call, options={"maxfun": spent + 5})
    assert not ours.success and f"maxfev = {spent + 5})" in ours.message
    assert ours.fun < 1e-8


def test_nan_at_the_only_point_of_the_box_is_no_success():
    result = minimize(lambda x: np.nan, [1.0], bounds=[(1, 1)])
    assert not result.success and "NaN" in result.message


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the model's own, at a negative spread
def test_the_solve_goes_on_where_scipy_ends_at_nan(seed):
    sample = 170 + 8 * np.random.default_rng(seed).normal(size=200)

    def loss(p):
        return (np.log(p[1]) + ((sample - p[0]) / p[1]) ** 2 / 2).sum()

    result = minimize(loss, [1.0, 1.0])
    assert result.success and result.x == pytest.approx([sample.mean(), sample.std()], rel=1e-3)


def test_a_wrong_gradient_does_not_pass_because_scipy_believed_it():
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"entry \[1\]"):
        result = minimize(lambda x: (x - 2) @ (x - 2), [0, 0], jac=lambda x: 2 * x - [4, 2])
    assert result.success and result.x == pytest.approx([2, 2], abs=1e-3)


def test_an_exception_of_the_callback_propagates_from_our_part_of_the_solve():
    fun, x0, bounds = FALSE_SUCCESSES["tiny objective"]
    with pytest.raises(ZeroDivisionError):
        minimize(fun, x0, bounds=bounds, callback=lambda x: 1 / 0)


def test_a_limit_on_the_steps_ends_the_solve_as_in_scipy():
    call = {"fun": rosen, "x0": [-1.2, 1.0], "bounds": [(-5, 5)] * 2, "options": {"maxiter": 3}}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert np.array_equal(ours.x, theirs.x) and not ours.success


def test_a_loose_tolerance_is_met_and_no_more():
    call = {"fun": lambda x: 1 + np.sum((x - 1) ** 4), "x0": [3.0, -2], "bounds": [(-5, 5)] * 2}
    ours = minimize(**call, tol=1e-2)
    assert ours.success and ours.fun < 1 + 1e-2
    assert ours.nfev < 0.8 * minimize(**call).nfev
    valley = {"fun": rosen, "x0": [-1.2, 1.0], "bounds": [(-5, 5)] * 2, "tol": 0.1}
    assert minimize(**valley).fun < 0.1 < scipy.optimize.minimize(**valley).fun


@pytest.mark.parametrize("bounds", [None, [(0.1, 10), (1, None)]], ids=["BFGS", "L-BFGS-B"])
@pytest.mark.parametrize("life", [3.0, 12000.0])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the model's own, without bounds
def test_hess_inv_gives_the_standard_errors_at_the_answer(bounds, life):
    hours = life * np.random.default_rng(2).weibull(1.8, 2000)

    def loss(p):
        return -np.sum(
            np.log(p[0] / p[1]) + (p[0] - 1) * np.log(hours / p[1]) - (hours / p[1]) ** p[0]
        )

    result = minimize(loss, [1.0, life / 2], bounds=bounds)
    shape, scale = result.x
    fisher = np.array([0.7797 * shape, 1.0529 * scale / shape]) / np.sqrt(hours.size)
    assert result.success and isinstance(result.hess_inv, np.ndarray) == (bounds is None)
    assert np.sqrt(np.diag(result.hess_inv @ np.eye(2))) == pytest.approx(fisher, rel=0.05)


def test_a_success_that_the_test_for_hess_inv_refutes_is_taken_up_again(monkeypatch):
    solve, starts = scipy_penalty._minimize.solve, []

    def stop_short_once(arguments):
        starts.append(arguments.x0)
        result = solve(arguments)
        if len(starts) == 1:
            result.x = np.array([0.5, 0.0])
        return result

    monkeypatch.setattr(scipy_penalty._minimize, "solve", stop_short_once)
    result = minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0.0, 0.0], tol=1e-3)
    assert len(starts) == 2
    assert result.success and np.abs(result.x) == pytest.approx([1, 0], abs=1e-3)
