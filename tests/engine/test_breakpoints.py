"""Sums of abs(x - a): hundreds of kinks meet at the answer, and cost what a smooth model does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.problems.kinked import turnover
from scipy_penalty import minimize
from scipy_penalty._problem.evaluation.function import Function
from scipy_penalty._problem.probing.breakpoints import BreakpointFinder
from scipy_penalty._problem.problem import Problem

each_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])
with_and_without_gradients = pytest.mark.parametrize("with_gradients", [True, False])


def shrunk(values, by):
    return np.sign(values) * np.maximum(np.abs(values) - by, 0)


def targets(n):
    return np.random.default_rng(0).normal(size=n)


def found_in(fun, jac, x0, x):
    """Return the middles of the brackets that one search finds, or None."""
    problem = Problem(Function("fun", fun, jac, size=1), [], *np.outer([-9.0, 9.0], x * 0 + 1))
    problem.estimates = problem.estimates.with_kinks({0: 1.0})
    found = BreakpointFinder(problem, x0).more(x)
    return found and (found.below[0] + found.above[0]) / 2


@with_and_without_gradients
def test_the_search_sees_through_a_smooth_coupling(with_gradients):
    places, has_kink = targets(40) / 3, np.arange(40) % 4 > 0
    middles = found_in(
        lambda x: x.sum() ** 2 + 0.1 * np.abs(x - places) @ has_kink,
        (lambda x: 2 * x.sum() + 0.1 * np.sign(x - places) * has_kink) if with_gradients else None,
        np.zeros(40), np.ones(40),
    )  # fmt: skip
    assert_allclose(middles, np.where(has_kink, places, np.nan), atol=1e-9)


@each_method
@with_and_without_gradients
def test_a_turnover_cap_with_fees(method, with_gradients):
    model = turnover(80)
    result = minimize(**model.arguments(with_gradients), method=method)
    error, violation = model.errors(result.x)
    assert result.success and abs(error) < 1e-6 and violation < 1e-7
    assert "on a kink of `fun` and row 0 of constraints[1]" in result.message
    assert result.njev < 200


def test_the_result_holds_a_subgradient_and_no_multiplier_of_a_wall():
    aims = targets(50)
    result = minimize(
        lambda x: np.sum((x - aims) ** 2) / 2 + np.abs(x).sum(), np.ones(50), method="auglag",
        jac=lambda x: x - aims + np.sign(x), bounds=Bounds(-9, 9),
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x, shrunk(aims, 1), atol=1e-6)
    assert_allclose(result.jac, 0, atol=1e-5)
    assert_array_equal(result.v[0], 0)


def test_the_cost_does_not_grow_with_the_number_of_kinks():
    aims = targets(3000)
    best = shrunk(aims, 1)
    ball = {
        "type": "ineq",
        "fun": lambda x: np.abs(best).sum() - np.abs(x).sum(),
        "jac": lambda x: -np.sign(x),
    }
    result = minimize(
        lambda x: np.sum((x - aims) ** 2) / 2,
        np.zeros(3000),
        jac=lambda x: x - aims,
        constraints=ball,
    )
    assert result.success and result.njev < 300
    assert_allclose(result.x, best, atol=1e-3)
    assert_allclose(result.multipliers, 1, 1e-4)


def test_several_breakpoints_in_each_variable():
    aims = 3 * targets(40)
    result = minimize(
        lambda x: np.sum((x - aims) ** 2) / 2 + np.abs(x).sum() + np.maximum(x - 1, 0).sum(),
        np.zeros(40), jac=lambda x: x - aims + np.sign(x) + np.where(x > 1, 1, 0), method="auglag",
    )  # fmt: skip
    assert result.success
    assert_allclose(
        result.x,
        np.maximum(np.minimum(shrunk(aims, 1), 1), np.where(aims > 3, aims - 2, -99)),
        atol=1e-5,
    )


def test_breakpoints_beside_a_kink_of_another_kind():
    aims = targets(40)
    aims[:2] = 0.3, 0.1  # both would rest on their breakpoints at zero, but for the tie

    def slope(x):
        tie = np.sign(x[0] - x[1]) * np.append([5, -5], np.zeros(38))
        return x - aims + 0.15 * np.sign(x) + tie

    result = minimize(
        lambda x: np.sum((x - aims) ** 2) / 2 + 0.15 * np.abs(x).sum() + 5 * abs(x[0] - x[1]),
        np.zeros(40), jac=slope, method="auglag",
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x, np.append([0.05, 0.05], shrunk(aims[2:], 0.15)), atol=2e-3)


def test_a_breakpoint_on_a_bound():
    aims = targets(40)
    result = minimize(
        lambda x: np.sum((x - aims) ** 2) / 2 + 0.5 * np.abs(x).sum(), np.ones(40), method="auglag",
        jac=lambda x: x - aims + 0.5 * np.sign(x), bounds=[(0, None), (None, None)] * 20,
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x, np.maximum(shrunk(aims, 0.5), [0, -9] * 20), atol=1e-6)


def test_a_conflict_is_reported_for_the_whole_box_and_not_for_a_cell():
    aims = targets(40)
    ball = {"type": "ineq", "fun": lambda x: 1 - np.abs(x).sum(), "jac": lambda x: -np.sign(x)}
    statuses = [
        minimize(
            lambda x: np.sum((x - aims) ** 2), -np.ones(40), jac=lambda x: 2 * (x - aims),
            constraints=[ball, LinearConstraint(np.ones(40), total, total)],
        ).status
        for total in (0.9, 1.1)
    ]  # fmt: skip
    assert statuses == [0, 4]


def test_a_search_that_makes_the_model_raise_is_only_given_up():
    model, raised = turnover(40), []

    def fun(w):
        if abs(w.sum() - 1) > 0.5:
            raised.append(w)
            raise ValueError("not a portfolio")
        return model.given["fun"](w)

    result = minimize(**model.given | {"fun": fun})
    assert raised and result.success and abs(model.errors(result.x)[0]) < 1e-5
