"""A failure's message names its cause, and nothing else."""

import math
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

from scipy_penalty import minimize
from tests.interface.examples import (
    DISC,
    INF,
    LINE,
    ON_DISC,
    Spy,
    assert_solved,
    at_least_zero,
    distance,
    distance_gradient,
    each_method,
    nearest,
)

ONLY_CHECK = {"check_derivatives": True, "maxiter": 0}


def blamed(result):
    """Return the part of the message that names the conflicts."""
    assert result.status == 4, result.message
    return re.search(r"found: (.*?)\. At the best", result.message + ". At the best")[1]


def squares(x):
    return x @ x


CONFLICTS = {
    "two rows among active and slack ones": (
        [
            at_least_zero(lambda x: x[2] - 1),
            LinearConstraint([[0, 0, 1], [1, 1, 0]], [-50, 3], INF),
            at_least_zero(lambda x: 100 - x @ x),
            at_least_zero(lambda x: 1 - x[0] - x[1]),
        ],
        None,
        "row 1 of constraints[1] and row 0 of constraints[3] cannot hold together",
    ),
    "a cycle of three": (
        LinearConstraint([[1, -1, 0], [1, 1, 1], [0, 1, -1], [-1, 0, 1]], 1, INF),
        None,
        "rows 0, 2 and 3 of constraints[0] cannot hold together",
    ),
    "two balls": (
        [
            NonlinearConstraint(squares, -INF, 1),
            LinearConstraint([0, 1, 0], -4, 4),
            NonlinearConstraint(lambda x: squares(x - 3), -INF, 1),
        ],
        [(-9, 9)] * 3,
        "row 0 of constraints[0] and row 0 of constraints[2] cannot hold together",
    ),
    "a row against bounds": (
        [LinearConstraint([0, 0, 1], 0.5), LinearConstraint([1, 1, 0], 3, 3)],
        [(0, 1)] * 3,
        "row 0 of constraints[1] and the bounds of x[0] and x[1] cannot hold together",
    ),
    "one impossible row": (
        [LinearConstraint([0, 0, 1], 1), {"type": "eq", "fun": lambda x: x[0] ** 2 + 1}],
        None,
        "row 0 of constraints[1] cannot hold here",
    ),
    "rows in very different units": (
        LinearConstraint([[1e6, 0, 0], [0, 1, 1], [1e-6, 0, 0]], [2e6, 1, -INF], [INF, 1, 1e-6]),
        None,
        "rows 0 and 2 of constraints[0] cannot hold together",
    ),
    "two separate conflicts": (
        [LinearConstraint(np.eye(3), 1), LinearConstraint(np.eye(3), ub=[0, 5, -1])],
        None,
        "row 0 of constraints[0] and row 0 of constraints[1] cannot hold together; "
        "row 2 of constraints[0] and row 2 of constraints[1] cannot hold together",
    ),
}


@each_method
@pytest.mark.parametrize("case", CONFLICTS)
def test_the_conflict_is_named_without_bystanders(method, case):
    constraints, bounds, words = CONFLICTS[case]
    result = minimize(
        squares, [0.3, 0.2, 0.1], method=method, bounds=bounds, constraints=constraints
    )
    assert blamed(result) == words


@each_method
def test_curved_rows_are_blamed_alone_from_any_start(method):
    """The least infeasible point is often not the one where their normals oppose each other."""
    constraints, bounds, words = CONFLICTS["two balls"]
    for x0 in np.random.default_rng(0).normal(size=(25, 3)):
        result = minimize(squares, x0, method=method, bounds=bounds, constraints=constraints)
        assert blamed(result) == words


@pytest.mark.parametrize("seed", range(10))
def test_a_planted_conflict_among_random_rows(seed):
    random = np.random.default_rng(seed)
    matrix, planted = random.normal(size=(12, 20)), np.sort(random.choice(12, 3, replace=False))
    matrix[planted[0]] = -random.uniform(0.1, 3, 2) @ matrix[planted[1:]]
    result = minimize(squares, np.ones(20), constraints=LinearConstraint(matrix, 1))
    assert blamed(result).startswith("rows {}, {} and {} of constraints[0] cannot".format(*planted))


def test_a_conflict_in_a_large_sparse_problem():
    n = 2000
    rising = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    fall = sparse.csr_array(([1.0, -1.0], ([0, 0], [700, 702])), shape=(1, n))
    result = minimize(
        squares,
        np.zeros(n),
        jac=lambda x: 2 * x,
        constraints=[LinearConstraint(rising, 0), LinearConstraint(fall, 1)],
    )
    assert blamed(result).startswith(
        "rows 700 and 701 of constraints[0] and row 0 of constraints[1]"
    )


@each_method
def test_the_variables_that_ran_away_are_named(method):
    result = minimize(
        lambda x: x[3] - x[1] + (x[0] - 1) ** 2 + (x[2] / 1e9 - 1) ** 2,
        [0, 0, 1e9, 0],
        method=method,
        jac=lambda x: [2 * (x[0] - 1), -1, 2e-9 * (x[2] / 1e9 - 1), 1],
        constraints=LinearConstraint([0, 2, 0, 1], 0, 0),
    )
    assert result.status == 10
    assert re.findall(r"x\[(\d)\] ran to (-?)", result.message) == [("1", ""), ("3", "-")]


@each_method
def test_a_kink_is_not_blamed_on_the_gradient(method):
    fun = Spy(lambda x: np.abs(x - [1, 2]).sum() + 0.1 * x @ x)
    result = nearest(method, fun=fun, jac=lambda x: np.where(x < [1, 2], -1, 1) + 0.2 * x)
    assert "derivative" not in result.message and result.nfev == len(fun.calls)


def test_check_derivatives_gives_both_values_before_any_step():
    steps = []
    with pytest.raises(ValueError, match=r"entry \[1\] .* is 5 where differences give 3\."):
        minimize(
            lambda x: x[0] ** 2 + 3 * x[1],
            [0, 0],
            method="auglag",
            jac=lambda x: [2 * x[0], 5],
            callback=steps.append,
            options={"check_derivatives": True},
        )
    assert not steps


def spoilt(matrix, entry):
    matrix = np.array(matrix)
    matrix[entry] *= 1.5
    return matrix


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"jac": lambda x: spoilt(rosen_der(x), 2)}, r"\[2\] of the `jac` of `fun`"),
        (
            {"fun": lambda x: (rosen(x), spoilt(rosen_der(x), 0)), "jac": True},
            r"\[0\] of the `jac`",
        ),
        ({"hess": lambda x: spoilt(rosen_hess(x), (1, 2))}, r"\[1, 2\] of the Hessian of `fun`"),
        ({"hessp": lambda x, p: spoilt(rosen_hess_prod(x, p), 1)}, r"\[1, 0\] of the Hessian"),
        (
            {"constraints": NonlinearConstraint(squares, 0, 1, lambda x: x)},
            r"\[0, 0\] of the `jac` of `constraints\[0\]`",
        ),
        (
            {
                "constraints": NonlinearConstraint(
                    squares, 0, 1, lambda x: 2 * x, lambda *_: np.eye(3)
                )
            },
            r"\[0, 0\] of the Hessian of `constraints\[0\]`",
        ),
    ],
)
def test_check_derivatives_sees_errors_that_vanish_at_x0(arguments, words):
    with pytest.raises(ValueError, match=words):
        minimize(**{"fun": rosen, "jac": rosen_der} | arguments, x0=np.zeros(3), method="auto",
                 options=ONLY_CHECK)  # fmt: skip


def test_check_derivatives_finds_one_entry_of_a_large_jacobian_in_few_calls():
    n = 5000
    rows = Spy(np.sin)
    waves = NonlinearConstraint(rows, 0, 1, lambda x: sparse.diags_array(spoilt(np.cos(x), 3210)))
    with pytest.raises(ValueError, match=r"wrong: entry \[3210, 3210\][^;]*$"):
        minimize(squares, np.ones(n), jac=lambda x: 2 * x, constraints=waves, options=ONLY_CHECK)
    assert len(rows.calls) < 300


RIGHT = {
    "float32": (lambda x: rosen(np.float32(x)), lambda x: rosen_der(np.float32(x))),
    "hidden float32": (lambda x: float(np.float32(1e4 + rosen(x))), rosen_der),
    "noise": (lambda x: rosen(x) + 1e-3 * np.sin(1e13 * x.sum()), rosen_der),
    "a huge offset": (lambda x: 1e17 + rosen(x), rosen_der),
    "tiny values": (lambda x: 1e-30 * rosen(x), lambda x: 1e-30 * rosen_der(x)),
    "fast waves": (lambda x: np.sin(1e5 * x).sum(), lambda x: 1e5 * np.cos(1e5 * x)),
    "kinks": (lambda x: np.abs(x).sum(), np.sign),
    "a constant": (lambda x: 1.0, np.zeros_like),
}


@pytest.mark.parametrize("case", RIGHT)
def test_right_derivatives_are_not_accused(case):
    fun, jac = RIGHT[case]
    for x0 in np.zeros(30), *np.random.default_rng(0).normal(size=(3, 30)):
        assert minimize(fun, x0, method="auglag", jac=jac, options=ONLY_CHECK).nit == 0


def test_a_wrong_derivative_is_seen_in_float32():
    with pytest.raises(ValueError, match=r"entry \[1\]"):
        minimize(RIGHT["float32"][0], [0.5, 1.5], method="auglag",
                 jac=lambda x: spoilt(rosen_der(x), 1), options=ONLY_CHECK)  # fmt: skip


@pytest.mark.parametrize("x0", [[0, 1], [0.6, 0.8], [0, 0]])
def test_the_check_stays_inside_the_bounds_and_the_kept_rows(x0):
    fun = Spy(distance)
    kept = NonlinearConstraint(squares, -INF, 1, lambda x: 2 * x, keep_feasible=True)
    limits = {"fun": fun, "x0": x0, "bounds": Bounds(0, [0.6, 1]), "constraints": kept}
    checked = {"check_derivatives": True}
    assert_solved(nearest("auglag", **limits, jac=distance_gradient, options=checked), ON_DISC)
    with pytest.raises(ValueError, match=r"entry \[0\]"):
        nearest("auglag", **limits, jac=lambda x: spoilt(distance_gradient(x), 0), options=checked)
    assert all(x @ x <= 1 and x.min() >= 0 and x[0] <= 0.6 for x in fun.calls)


def test_the_check_calls_no_jac_where_its_function_is_undefined():
    def check(x0, factor):
        return minimize(
            lambda x: math.sqrt(1 - x[0]) if x[0] <= 1 else np.nan, [x0], method="auglag",
            jac=lambda x: -0.5 * factor / math.sqrt(1 - x[0]), options=ONLY_CHECK,
        )  # fmt: skip

    assert (check(0.999, 1).status, check(2, 1).status) == (9, 13)
    with pytest.raises(ValueError, match=r"entry \[0\]"):
        check(0.999, 1.5)


def test_the_check_skips_differenced_functions():
    options = {"check_derivatives": True}
    checked, plain = (nearest("auglag", constraints=[DISC, LINE], options=o) for o in (options, {}))
    assert (checked.nfev, checked.constr_nfev) == (plain.nfev, plain.constr_nfev)
