"""The result's fields, and what a solve leaves untouched."""

import copy
import pickle
import pickletools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, rosen

from scipy_penalty import minimize
from tests.interface.examples import (
    DISC,
    INF,
    LINE,
    ON_DISC,
    Spy,
    assert_solved,
    distance,
    distance_gradient,
    each_method,
    nearest,
)

FOUR = {"fun": lambda x: np.sum((x - [1, 2, 3, 4]) ** 2), "x0": np.zeros(4)}
APART = [LINE, {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}]


@each_method
def test_fields_and_their_types(method):
    fun, jac, hess = Spy(distance), Spy(distance_gradient), Spy(lambda x: 2 * np.eye(2))
    result = nearest(method, fun=fun, jac=jac, hess=hess, bounds=Bounds(0, 9), constraints=DISC)
    assert type(result) is OptimizeResult
    assert (result.success, result.status, result.method) == (True, 0, method)
    for kind, names in {
        bool: "success",
        int: "status nit niter nfev njev nhev",
        np.float64: "fun constr_violation maxcv optimality",
        float: "execution_time",
        str: "message method",
        np.ndarray: "x jac grad lagrangian_grad multipliers",
        list: "v constr constr_nfev constr_njev constr_nhev",
    }.items():
        assert {name: type(result[name]) for name in names.split()} == dict.fromkeys(
            names.split(), kind
        )
    assert [result.nfev, result.njev, result.nhev] == [len(spy.calls) for spy in (fun, jac, hess)]
    assert result.fun == distance(result.x) and result.niter == result.nit
    assert_equal([result.jac, result.grad], [distance_gradient(result.x)] * 2)
    assert_equal(result.constr, [[result.x @ result.x], result.x])
    assert result.optimality == np.abs(result.lagrangian_grad).max() < 1e-5
    assert len(result.v) == len(result.constr_nfev) == len(result.constr_njev) == 2


@each_method
def test_both_conventions_for_multipliers(method):
    constraints = [
        LinearConstraint(np.eye(4)[:2], [-9, 4], [0, 9]),
        NonlinearConstraint(lambda x: x[2], 0, 0),
        {"type": "ineq", "fun": lambda x: -x[3]},
    ]
    result = minimize(**FOUR, method=method, constraints=constraints)
    assert_allclose(result.multipliers, [-6, 0, 4, 2, 0, 8], atol=1e-4)
    assert [part.size for part in result.v] == [2, 1, 1]
    assert_allclose(np.concatenate(result.v), [2, -4, 6, -8], atol=1e-4)


@each_method
def test_a_mixed_objects_inequalities_come_last(method):
    constraints = [
        LinearConstraint(np.eye(4)[:2], [0, -INF], [0, 0]),
        {"type": "ineq", "fun": lambda x: -x[2]},
        {"type": "eq", "fun": lambda x: x[3]},
    ]
    result = minimize(**FOUR, method=method, constraints=constraints)
    with pytest.warns(scipy.optimize.OptimizeWarning):
        slsqp = scipy.optimize.minimize(**FOUR, method="SLSQP", constraints=constraints)
    assert_allclose(result.multipliers, [-2, -8, 6, 4], atol=1e-4)
    if "multipliers" in slsqp:  # from SciPy 1.16
        assert_allclose(result.multipliers, slsqp.multipliers, atol=1e-3)


@each_method
def test_the_bounds_multipliers_come_last_in_v(method):
    bounds = [(None, 0), (5, None), (0, 9), (None, None)]
    result = minimize(
        **FOUR, method=method, bounds=bounds, constraints=LinearConstraint([0, 0, 0, 1], ub=0)
    )
    assert_allclose(result.v[-1], [2, -6, 0, 0], atol=1e-4)
    assert_allclose(result.multipliers, [8], atol=1e-4)


@each_method
def test_infeasible_and_unbounded_problems_return(method):
    infeasible = nearest(method, constraints=APART)
    assert (infeasible.success, infeasible.status) == (False, 4)
    assert infeasible.maxcv == infeasible.constr_violation >= 0.5
    unbounded = nearest(method, fun=lambda x: x[0], constraints=LINE)
    assert (unbounded.success, unbounded.status) == (False, 10)


@each_method
@pytest.mark.parametrize(
    "arguments",
    [{"constraints": DISC}, {"constraints": APART}, {"x0": [np.nan, 0]}, {"bounds": [(0, 0)]}],
)
def test_results_print_and_pickle_without_this_package(method, arguments):
    result = nearest(method, **arguments)
    assert result.message[:20] in repr(result)
    pickled = pickle.dumps(result)
    assert not any("scipy_penalty" in str(word) for _, word, _ in pickletools.genops(pickled))
    assert_equal(dict(pickle.loads(pickled)), dict(result))


@each_method
def test_the_callers_objects_are_unchanged(method):
    def contents():
        objects = [vars(bounds), vars(disc) | {"hess": vars(disc.hess)}, [linear.lb, linear.ub]]
        return [x0, line, options, len(constraints), matrix.data, matrix.indices, *objects]

    matrix = sparse.csr_array(([1.0, 1.0, 1.0], [1, 0, 0], [0, 3]), shape=(1, 2))  # not canonical
    x0, bounds, options = np.array([9.0, -9.0]), Bounds(0, 5), {"maxiter": 99}
    line, linear = {"type": "INEQ", "fun": sum}, LinearConstraint(matrix, 0)
    disc = NonlinearConstraint(DISC.fun, -INF, 1)
    constraints = [line, linear, disc]
    before = copy.deepcopy(contents())
    result = nearest(method, x0=x0, bounds=bounds, constraints=constraints, options=options)
    assert_solved(result, ON_DISC)
    assert_equal(contents(), before)
    assert bounds.lb.shape == (1,) and not np.shares_memory(result.x, x0)


def test_threads_give_the_serial_answers():
    def solve(job):
        method, shift = job
        result = minimize(lambda x: rosen(x - shift), [0, 0], method=method, constraints=DISC)
        return result.x.tolist(), result.nfev

    jobs = [(m, shift) for shift in (0, 0.1, 0.2) for m in ("hyperbolic", "auglag", "barrier")]
    settings = np.geterr()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, jobs)) == list(map(solve, jobs))
    assert np.geterr() == settings


@each_method
def test_solves_nest_and_share_a_constraint(method):
    def squared_distance_to_disc(point):
        inner = nearest(method, fun=lambda x: (x - point) @ (x - point), constraints=DISC, tol=1e-9)
        return inner.fun, 2 * (point - inner.x)

    far = LinearConstraint([1, 1], 4)
    result = minimize(squared_distance_to_disc, [5, 1], method=method, jac=True, constraints=far)
    assert_solved(result, [2, 2], atol=1e-4)
