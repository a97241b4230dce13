"""The engine's safeguards, each on a problem where its absence shows."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_penalty import check_kkt, minimize

BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
CORNER = LinearConstraint([[1, 3, 1], [3, 1, 2]], ub=[0.7, 0.9])


@pytest.mark.parametrize("rows", [BALL, CORNER], ids=["curved", "linear"])
def test_a_solve_ends_just_inside_its_inequalities(rows):
    def nearest(target):
        return minimize(
            lambda x: np.sum((x - target) ** 2), np.zeros(3), jac=lambda x: 2 * (x - target),
            constraints=rows,
        )  # fmt: skip

    results = [nearest(target) for target in np.random.default_rng(0).uniform(1, 3, (20, 3))]
    assert all(result.success for result in results)
    assert all(result.maxcv == 0 for result in results)
    assert np.mean([result.nit for result in results]) < (
        5.4 if rows is BALL else 2.4
    )  # so no step is spent on that
    for result in results:
        assert np.min(rows.ub - result.constr[0]) < (1e-10 if rows is CORNER else 1e-6)


def test_multipliers_do_not_feed_on_the_curvature_that_they_create():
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
    assert guarded.nit < 16  # unguarded, it takes 23


def test_minima_of_the_violation_end_a_solve_only_if_no_point_was_feasible():
    """The row holds only near zero, and its violation has a minimum in every later trough."""
    row = {"type": "ineq", "fun": lambda x: np.cos(x[0]) - 0.9 - x[0] ** 2 / 100}
    inside, outside = (minimize(lambda x: -50 * x[0], [x0], constraints=row) for x0 in (0.0, 250.0))
    assert inside.success and inside.x == pytest.approx(0.4464, abs=1e-3)
    conflict = minimize(lambda x: -50 * x[0], [12.0], bounds=[(5, 40)], constraints=row)
    assert conflict.status == 4 and outside.maxcv < 1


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


def test_no_derivative_is_asked_for_where_a_row_is_undefined():
    def slope(x):
        assert x[0] <= 1
        return np.ones(1)

    row = NonlinearConstraint(lambda x: x if x[0] <= 1 else np.nan * x, -5, 5, jac=slope)
    assert check_kkt(
        lambda x: (x[0] - 1) ** 2, [1.0], jac=lambda x: 2 * (x - 1), constraints=row
    ).ok
