"""Legal input that is seldom what was meant draws a warning; right input draws none."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, OptimizeWarning, rosen

from scipy_penalty import minimize

DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def nearest(constraints, **given):
    return minimize(lambda x: (x - 2) @ (x - 2), np.zeros(3), constraints=constraints, **given)


@pytest.mark.parametrize(
    ("constraint", "given", "words"),
    [
        (DISC, {"jac": "3point"}, "mean '3-point'"),
        (DISC, {"jac": np.ones(3)}, "Give a function"),
        (DISC, {"options": {"sparse_jacobian": "False"}}, "Write True or False"),
        (DISC, {"options": {"vectorised": False}}, "mean 'vectorized'"),
        (DISC, {"options": {"polish": True}}, r"polish\.$"),
        (DISC | {"jacobian": np.negative}, {}, "mean 'jac'"),
        (DISC | {"arg": ()}, {}, "mean 'args'"),
        (DISC | {"ub": 3}, {}, "NonlinearConstraint"),
    ],
)
def test_a_misspelling_shows_the_right_form(constraint, given, words):
    with pytest.warns(OptimizeWarning, match=words) as seen:
        assert nearest(constraint, **given).success
    assert [warning.filename for warning in seen] == [__file__]


def test_a_label_in_a_dict_is_no_slip():
    assert nearest(DISC | {"name": "disc", "description": "the unit disc"}).success


def test_lambdas_that_share_a_loop_variable_are_pointed_out():
    with pytest.warns(OptimizeWarning, match="i=i"):
        nearest([{"type": "ineq", "fun": lambda x: 1 - x[i]} for i in range(3)])  # noqa: B023
    with pytest.warns(OptimizeWarning, match="i=i"):
        nearest([NonlinearConstraint(lambda x: x[i], 0, 1) for i in range(3)])  # noqa: B023


def test_functions_that_bind_their_variable_are_not():
    def cap(i):
        return lambda x: 1 - x[i]

    for caps in (
        [{"type": "ineq", "fun": lambda x, i=i: 1 - x[i]} for i in range(3)],
        [{"type": "ineq", "fun": lambda x, i: 1 - x[i], "args": (i,)} for i in range(3)],
        [{"type": "ineq", "fun": cap(i)} for i in range(3)],
    ):
        assert nearest(caps).x == pytest.approx(1)


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x: x[0] <= 1},
        {"type": "eq", "fun": lambda x: bool(x[0] <= 1)},
        {"type": "ineq", "fun": lambda x: [5 - x[1], x[0] <= 1]},
        NonlinearConstraint(lambda x: x <= 1, 0, np.inf),
    ],
)
def test_there_is_no_success_where_a_comparison_is_false(constraint):
    with pytest.warns(OptimizeWarning, match="Return the margin"):
        result = nearest(constraint)
    assert result.x[0] <= 1


def test_a_comparison_that_holds_at_the_minimum_does_no_harm():
    with pytest.warns(OptimizeWarning, match="Return the margin"):
        result = nearest({"type": "ineq", "fun": lambda x: x[0] <= 5})
    assert result.success and result.fun < 1e-9


def test_an_empty_dict_is_no_constraint():
    assert nearest({}).success and nearest({}, method="auglag").success


def test_a_start_with_nan_gives_the_usual_fields():
    usual = minimize(rosen, [0, 0], constraints=DISC).keys() - {"hess"}
    assert minimize(rosen, [np.nan, 0], constraints=DISC).keys() == usual
