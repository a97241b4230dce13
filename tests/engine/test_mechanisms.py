"""The engine's safeguards, each on a problem where its absence shows."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_penalty import minimize
from scipy_penalty._engine import descent, driver, finish
from scipy_penalty._problem.evaluation.function import Function
from scipy_penalty._problem.points import differentiated, neighbour
from scipy_penalty._problem.problem import Constraint, Problem
from scipy_penalty._verdict.outcome import Ending, Outcome

BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
CORNER = LinearConstraint([[1, 3, 1], [3, 1, 2]], ub=[0.7, 0.9])


@pytest.mark.parametrize("rows", [BALL, CORNER], ids=["curved", "linear"])
def test_most_solves_end_inside_without_a_finishing_step(monkeypatch, rows):
    def nearest(target):
        return minimize(
            lambda x: np.sum((x - target) ** 2), np.zeros(3), jac=lambda x: 2 * (x - target),
            constraints=rows,
        )  # fmt: skip

    monkeypatch.setattr(finish, "FINISHING_STEPS", 0)
    results = [nearest(target) for target in np.random.default_rng(0).uniform(1, 3, (20, 3))]
    assert all(result.success for result in results)
    assert sum(result.maxcv == 0 for result in results) >= 15
    for result in results:
        assert np.min(rows.ub - result.constr[0]) < (1e-10 if rows is CORNER else 1e-6)


def test_multipliers_do_not_feed_on_the_curvature_that_they_create(monkeypatch):
    def solve():
        product = NonlinearConstraint(
            np.prod, 1e6, 1e6, jac=lambda x: x[::-1], hess=lambda x, v: v[0] * (1 - np.eye(2))
        )
        return minimize(
            np.sum, [0.1, 3], method="hyperbolic", jac=np.ones_like, constraints=product,
            hess=lambda x: np.zeros((2, 2)), bounds=[(0, None)] * 2,
        )  # fmt: skip

    guarded = solve()
    assert guarded.success
    assert guarded.fun == pytest.approx(2e3)
    monkeypatch.setattr(descent, "CREDIBLE", np.inf)
    assert guarded.nit < 0.7 * solve().nit


@pytest.mark.parametrize(("x0", "status"), [([0.0, 0.5], 0), ([2.0, 2.0], 4)])
def test_minima_of_the_violation_end_a_solve_only_if_no_point_was_feasible(monkeypatch, x0, status):
    converge, minima = driver.converge, []

    def infeasible_three_times(current):
        if len(minima) == driver.ENOUGH_INFEASIBLE:
            return converge(current)
        minima.append(differentiated(current.problem, np.array([3.0, 4.0])))
        return Outcome.without_multipliers(Ending.INFEASIBLE, minima[-1], "auglag")

    monkeypatch.setattr(driver, "converge", infeasible_three_times)
    assert minimize(np.sum, x0, constraints=BALL).status == status


@pytest.mark.parametrize("method", ["auglag", "auto"])
def test_an_only_feasible_point_where_the_row_is_tangent_to_a_bound(method):
    """No multiplier exists, and without derivatives the estimates soon drown in noise."""
    result = minimize(
        lambda x: 30 + (x[0] - 1) ** 2 + x[1] ** 2 + np.sin(x[2]) ** 2, [0.5, 2.0, 0.3],
        method=method, bounds=[(None, None), (1, None), (None, None)],
        constraints={"type": "eq", "fun": lambda x: x[0] ** 2 + x[1] ** 2 - 1},
    )  # fmt: skip
    assert result.success, result.message
    assert result.fun == pytest.approx(32, abs=2e-3)  # a violation of 1e-7 is worth 1e-3 here
    assert result.maxcv <= 2e-7


def test_a_neighbour_is_not_differentiated_where_a_row_is_undefined():
    def slope(x):
        assert x[0] <= 1
        return np.ones(1)

    row = Function("constraints[0]", lambda x: x if x[0] <= 1 else np.nan * x, slope, size=1)
    limits = np.array([-np.inf]), np.array([np.inf])
    problem = Problem(Function.zero(1), [Constraint(row, *limits)], *limits)
    assert 0.9 < neighbour(problem, np.ones(1)).x[0] < 1
