"""The forms of `bounds` and `constraints`, and where the user's functions are called."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import BFGS, SR1, Bounds, LinearConstraint, NonlinearConstraint

from scipy_penalty import minimize
from tests.interface.examples import (
    DISC,
    INF,
    LINE,
    ON_DISC,
    ON_LINE,
    TARGET,
    Spy,
    assert_solved,
    at_least_zero,
    distance,
    distance_gradient,
    each_method,
    nearest,
    room_in_disc,
)

BOUNDS = {
    "Bounds": lambda: Bounds([-INF, 0], [0.5, 0.5]),
    "scalar Bounds": lambda: Bounds(0, 0.5),
    "None": lambda: [(None, 0.5), (0, 0.5)],
    "inf": lambda: ((-INF, 0.5), [0, 0.5]),
    "NaN": lambda: [(np.nan, 0.5), (0, 0.5)],
    "array": lambda: np.array([[0, 0.5], [0, 0.5]]),
    "object array": lambda: np.array([[None, 0.5], [0, 0.5]]),
    "zip": lambda: zip([0, 0], [0.5, 0.5], strict=True),
    "size-one ends": lambda: [(np.array([0]), np.array([[0.5]]))] * 2,
    "one pair": lambda: [(0, 0.5)],
}


@each_method
@pytest.mark.parametrize("form", BOUNDS)
def test_forms_of_bounds(method, form):
    assert_solved(nearest(method, bounds=BOUNDS[form]()), [0.5, 0.5])


@each_method
@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize("x0", [[9, -9], [0.25, 1e-9], [0.1, 0]])
def test_no_call_is_outside_the_bounds(method, jac, x0):
    fun, row = Spy(distance), Spy(room_in_disc)
    lower, upper = np.array([0, 0]), np.array([0.25, 1e-9])
    result = minimize(fun, x0, method=method, jac=jac, bounds=Bounds(lower, upper),
                      constraints=at_least_zero(row))  # fmt: skip
    assert_solved(result, upper)
    for spy in fun, row:
        assert ((lower <= spy.points) & (spy.points <= upper)).all()


@each_method
def test_active_bounds_and_linear_rows_are_met_closely(method):
    rows = LinearConstraint([[0, 1, 1, 0], [0, 0, 1, -1]], [-INF, 0.5], [2, 0.5])
    bounds = [(None, 0.3)] + [(None, None)] * 3
    result = minimize(lambda x: np.sum((x - 2) ** 4), np.zeros(4), method=method, bounds=bounds,
                      constraints=rows)  # fmt: skip
    assert result.success
    np.testing.assert_allclose([result.x[0], *rows.A @ result.x], [0.3, 2, 0.5], rtol=0, atol=1e-10)


@each_method
def test_fixed_variables_keep_their_exact_values(method):
    fun, callback = Spy(distance), Spy(lambda x: None)
    result = nearest(method, fun=fun, bounds=[(0.1, 0.1), (None, None)], callback=callback)
    assert_solved(result, [0.1, 2])
    assert set(fun.points[:, 0]) == set(callback.points[:, 0]) == {0.1} == {result.x[0]}
    assert np.isnan(result.jac).tolist() == np.isnan(result.v[0]).tolist() == [True, False]


@each_method
def test_given_derivatives_are_reported_for_fixed_variables(method):
    fixed = {"jac": distance_gradient, "bounds": [(0.1, 0.1), (None, None)]}
    result = nearest(method, **fixed)
    np.testing.assert_allclose([result.jac[0], result.v[0][0]], [-1.8, 1.8])
    result = nearest(method, **fixed, constraints=DISC)  # SLSQP's `jac` has NaN here too
    assert np.isnan(result.jac[0]) and result.grad[0] == pytest.approx(-1.8)


@each_method
@pytest.mark.parametrize(
    ("constraints", "success", "ending"),
    [((), True, "."), (LINE, True, " at values"), ({**LINE, "fun": sum}, False, ", but")],
)
def test_all_variables_fixed(method, constraints, success, ending):
    result = nearest(method, bounds=[(0.25, 0.25), (0.75, 0.75)], constraints=constraints)
    assert result.message.startswith("All independent variables were fixed by bounds" + ending)
    assert (result.success, result.nfev, result.njev, result.nhev) == (success, 1, 0, 0)
    assert result.x.tolist() == [0.25, 0.75] and result.fun == distance(result.x)


@each_method
@pytest.mark.parametrize("container", [list, tuple, iter, lambda c: np.array(c, dtype=object)])
def test_containers_mix_the_three_kinds(method, container):
    kinds = [LINE, DISC, LinearConstraint([1, 0], 0.25)]
    assert_solved(nearest(method, constraints=container(kinds)), [0.25, 0.75])


@each_method
@pytest.mark.parametrize("nothing", [None, (), []])
def test_no_constraints(method, nothing):
    assert_solved(nearest(method, constraints=nothing), TARGET)


DICTS = {
    "letter case and other keys": {"type": "EQ", "fun": LINE["fun"], "name": "line"},
    "args tuple": {"type": "eq", "fun": lambda x, a: sum(x) - a, "args": (1,)},
    "args list spreads": {"type": "eq", "fun": lambda x, a, b: sum(x) - a + b, "args": [3, 2]},
    "args array reaches jac": {
        "type": "eq",
        "fun": lambda x, a: a * (sum(x) - 1),
        "jac": lambda x, a: [a, a],
        "args": np.array([2.0]),
    },
    "ineq is fun >= 0": {"type": "Ineq", "fun": lambda x: 1 - sum(x)},
    "jac of ints": {**LINE, "jac": lambda x: [[1, 1]]},
    "jac None": {**LINE, "jac": None},
    "jac scheme": {**LINE, "jac": "3-point"},
    "jac sparse": {**LINE, "jac": lambda x: sparse.csc_matrix([[1.0, 1.0]])},
    "list value": {"type": "ineq", "fun": lambda x: [1 - sum(x), 5 - x[0]]},
    "column value": {"type": "ineq", "fun": lambda x: np.array([[1 - sum(x)], [5 - x[0]]])},
}


@each_method
@pytest.mark.parametrize("form", DICTS)
def test_forms_of_dicts(method, form):
    assert_solved(nearest(method, constraints=DICTS[form]), ON_LINE)


@each_method
@pytest.mark.parametrize(
    "idle",
    [
        {"type": "ineq", "fun": lambda x: np.zeros(0)},
        {"type": "eq", "fun": lambda x: [], "jac": lambda x: np.zeros((0, 2))},
        LinearConstraint(np.zeros((0, 2))),
        LinearConstraint(np.zeros((2, 2)), [0, -1], [0, 1]),
        LinearConstraint(np.eye(2)),
        NonlinearConstraint(np.sin, -INF, INF),
    ],
)
def test_constraints_that_ask_for_nothing(method, idle):
    assert_solved(nearest(method, constraints=idle), TARGET)
    result = nearest(method, constraints=[idle, LINE])
    assert_solved(result, ON_LINE)
    assert result.v[1] == pytest.approx([2], abs=1e-4)


@each_method
def test_a_constraint_that_is_nan_at_the_start_fails(method):
    result = nearest(method, constraints=[LINE, {"type": "ineq", "fun": lambda x: [1, np.nan]}])
    assert result.success is False and "row 1 of constraints[1]" in result.message


@each_method
@pytest.mark.filterwarnings("ignore:the matrix subclass:PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form", [np.ravel, np.array, np.matrix, sparse.csr_matrix, sparse.coo_array, sparse.lil_array]
)
def test_forms_of_a_linear_constraint(method, form):
    assert_solved(nearest(method, constraints=LinearConstraint(form([[1, 1]]), ub=1)), ON_LINE)


NONLINEAR = {
    "3-point": {"jac": "3-point"},
    "cs": {"jac": "cs"},
    "dense jac": {"jac": lambda x: 2 * x},
    "sparse jac": {"jac": lambda x: sparse.csr_array([2 * x])},
    "hess": {"jac": lambda x: 2 * x, "hess": lambda x, v: 2 * v[0] * np.eye(2)},
    "hess scheme": {"jac": lambda x: 2 * x, "hess": "2-point"},
    "hess strategy": {"hess": SR1()},
    "sparsity": {"finite_diff_jac_sparsity": [[1, 1]]},
}


@each_method
@pytest.mark.parametrize("form", NONLINEAR)
@pytest.mark.parametrize("hess", [BFGS(), lambda x: 2 * np.eye(2)])
def test_forms_of_a_nonlinear_constraint(method, form, hess):
    disc = NonlinearConstraint(lambda x: x @ x, -INF, 1, **NONLINEAR[form])
    assert_solved(nearest(method, jac=distance_gradient, hess=hess, constraints=disc), ON_DISC)


@each_method
def test_a_constraints_hessian_is_weighted_by_v(method):
    weights = []

    def hess(x, v):
        weights.append(v.copy())
        return 2 * v[0] * np.eye(2)

    disc = NonlinearConstraint(lambda x: x @ x, -INF, 1, lambda x: 2 * x, hess)
    result = nearest(method, jac=distance_gradient, hess=lambda x: 2 * np.eye(2), constraints=disc)
    assert weights[-1] == pytest.approx(result.v[0], rel=1e-2)
    assert result.constr_nhev == [len(weights)]


def test_a_constraints_own_step_and_sparsity_are_used():
    rows = Spy(lambda x: x**2)
    squares = NonlinearConstraint(
        rows, -INF, 1, finite_diff_rel_step=1e-5, finite_diff_jac_sparsity=sparse.eye_array(2)
    )
    assert_solved(nearest("auglag", x0=[4, 8], constraints=squares), [1, 1])
    np.testing.assert_allclose(rows.points[1] - rows.points[0], [4e-5, 8e-5])


@each_method
def test_one_object_mixes_every_kind_of_row(method):
    rows = NonlinearConstraint(lambda x: x, [0, -INF, 4, -1, -INF], [0, 1, INF, 2, INF])
    result = minimize(lambda x: np.sum((x - 3) ** 2), np.ones(5), method=method, constraints=rows)
    assert_solved(result, [0, 1, 4, 2, 3])


@each_method
@pytest.mark.parametrize("is_sparse", [None, True, False])
def test_sparse_and_dense_jacobians_mix(method, is_sparse):
    kinds = [LinearConstraint(sparse.csr_array([[1.0, 0]]), 0.25), {**LINE, "jac": np.ones_like}]
    result = nearest(method, constraints=kinds, options={"sparse_jacobian": is_sparse})
    assert_solved(result, [0.25, 0.75])


@each_method
def test_redundant_equalities(method):
    assert_solved(nearest(method, constraints=[LINE, LINE]), ON_LINE)
    three = LinearConstraint([[1, 0], [0, 1], [1, 1]], [3, 4, 7], [3, 4, 7])
    assert_solved(nearest(method, constraints=three), [3, 4])


@each_method
@pytest.mark.parametrize("x0", [[0.3, 0.2], [-1, 0]], ids=["inside", "on the boundary"])
@pytest.mark.parametrize("jac", [None, "3-point", distance_gradient])
def test_no_call_is_outside_a_kept_row(method, x0, jac):
    fun, other = Spy(distance), Spy(lambda x: x[0] + 5)
    disc = NonlinearConstraint(lambda x: x @ x, -INF, 1, keep_feasible=True)
    constraints = [at_least_zero(other), disc]
    assert_solved(minimize(fun, x0, method=method, jac=jac, constraints=constraints), ON_DISC)
    assert all(x @ x <= 1 for x in fun.calls + other.calls)


@each_method
def test_keep_feasible_is_per_row_and_ignores_equalities(method):
    fun = Spy(lambda x: np.sum((x - 3) ** 2))
    rows = LinearConstraint(np.eye(3), [-INF, -INF, 2], [1, -1, 2], [True, False, True])
    assert_solved(minimize(fun, np.zeros(3), method=method, constraints=rows), [1, -1, 2])
    assert fun.points[:, 0].max() <= 1


@each_method
def test_a_start_outside_kept_bounds_is_clipped(method):
    bounds = Bounds(0, 0.5, keep_feasible=True)
    assert_solved(nearest(method, x0=[9, -9], bounds=bounds), [0.5, 0.5])
