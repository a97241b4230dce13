"""Bad input raises SciPy's kind of exception, with a message that names the argument."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from tests.interface.examples import LINE, Spy, distance, distance_gradient, each_method, nearest


def row(lb=0, ub=1, fun=np.sum, **keywords):
    return {"constraints": [LINE, NonlinearConstraint(fun, lb, ub, **keywords)]}


def entry(**keys):
    return {"constraints": [LINE, keys]}


SECOND = r"constraints\[1\]"
COUNT = "The number of bounds is not compatible with the length of `x0`."
CROSSED = r"An upper bound is less than the corresponding lower bound\..*x\[1\]"
CASES = [
    ({"x0": [[0, 0]]}, ValueError, "'x0' must only have one dimension."),
    ({"x0": []}, ValueError, "`x0`"),
    ({"x0": ["a", "b"]}, ValueError, "`x0`"),
    ({"x0": None}, ValueError, "`x0`"),
    ({"method": "hyperbola"}, ValueError, "Unknown solver 'hyperbola'.*hyperbolic"),
    ({"fun": 3}, TypeError, "`fun`"),
    ({"fun": lambda x: x}, ValueError, "must return a scalar"),
    ({"fun": lambda x: None}, ValueError, "`fun`.*None"),
    ({"jac": True}, ValueError, "`jac=True`"),
    ({"jac": lambda x: np.ones(3)}, ValueError, r"`jac` of `fun`.*\(3,\).*\(2,\)"),
    ({"hess": "exact"}, ValueError, "`hess`"),
    ({"hess": np.eye(2)}, ValueError, "`hess`"),
    ({"jac": "2-point", "hess": "2-point"}, ValueError, "estimated via finite-differences"),
    ({"hess": lambda x: np.eye(3)}, ValueError, r"`hess` of `fun`.*\(3, 3\)"),
    ({"hessp": 1}, TypeError, "`hessp`"),
    ({"jac": distance_gradient, "hessp": lambda x, p: [1]}, ValueError, "`hessp`"),
    ({"bounds": [(0, 1)] * 3}, ValueError, COUNT),
    ({"bounds": Bounds([0] * 3, 1)}, ValueError, COUNT),
    ({"bounds": []}, ValueError, COUNT),
    ({"bounds": [(0, 1), (1, 0)]}, ValueError, CROSSED),
    ({"bounds": Bounds([0, np.inf], np.inf)}, ValueError, CROSSED),
    ({"bounds": [(0, 1, 2)] * 2}, ValueError, "`bounds`"),
    ({"bounds": (0, 1)}, TypeError, "`bounds`"),
    ({"bounds": [None, (0, 1)]}, TypeError, "`bounds`"),
    ({"bounds": Bounds([0, None], 1)}, TypeError, "`bounds`"),
    ({"constraints": np.sum}, TypeError, r"constraints\[0\]"),
    ({"constraints": [LINE, [LINE]]}, TypeError, SECOND),
    (entry(fun=np.sum), KeyError, SECOND),
    (entry(type="eq"), ValueError, SECOND),
    (entry(type="<=", fun=np.sum), ValueError, SECOND),
    (entry(type=1, fun=np.sum), TypeError, SECOND),
    (entry(type="eq", fun=1), TypeError, SECOND),
    (entry(type="eq", fun=np.sum, args=1), TypeError, SECOND),
    (entry(type="eq", fun=np.sum, jac=lambda x: np.ones((2, 2))), ValueError, SECOND),
    (entry(type="eq", fun=lambda x: np.ones((2, 2))), ValueError, SECOND),
    (entry(type="eq", fun=lambda x: x[: 1 + (x[0] != 0.3)]), ValueError, SECOND + ".*length"),
    ({"constraints": [LINE, LinearConstraint([1, 1, 1])]}, ValueError, SECOND),
    ({"constraints": [LINE, LinearConstraint([1, np.nan])]}, ValueError, SECOND),
    (row(lb=[0, 0]), ValueError, SECOND),
    (row(lb=2), ValueError, SECOND),
    (row(lb=np.nan), ValueError, SECOND),
    (row(ub=None), ValueError, SECOND),
    (row(jac=None), ValueError, SECOND),
    (row(jac="4-point"), ValueError, SECOND),
    (row(jac=lambda x: aslinearoperator(np.ones((1, 2)))), ValueError, SECOND),
    (row(hess="2-point"), ValueError, SECOND),
    (row(keep_feasible=[True] * 2), ValueError, SECOND),
    (row(ub=0.1, keep_feasible=True), ValueError, "`x0` is infeasible.*" + SECOND),
    (row(finite_diff_rel_step=[1e-8] * 3), ValueError, SECOND),
    (row(finite_diff_jac_sparsity=np.eye(2)), ValueError, SECOND),
    ({"callback": 1}, TypeError, "`callback`"),
    ({"tol": -1}, ValueError, "`tol`"),
    ({"options": [("maxiter", 1)]}, TypeError, "`options`"),
    ({"options": {"maxiter": "many"}}, TypeError, "`maxiter`"),
    ({"options": {"maxiter": -1}}, ValueError, "`maxiter`"),
    ({"options": {"ftol": np.nan}}, ValueError, "`ftol`"),
    ({"options": {"eps": 0}}, ValueError, "`eps`"),
    ({"options": {"workers": 0}}, ValueError, "`workers`"),
]


@each_method
@pytest.mark.parametrize(("arguments", "kind", "words"), CASES)
def test_bad_input(method, arguments, kind, words):
    with pytest.raises(kind, match=words):
        nearest(**{"method": method} | arguments)


def test_a_start_outside_a_kept_row_reaches_no_other_function():
    fun, other = Spy(distance), Spy(np.sum)
    kept = LinearConstraint([1, 1], 5, keep_feasible=True)
    with pytest.raises(ValueError, match="keep_feasible"):
        nearest("auglag", fun=fun, constraints=[{"type": "eq", "fun": other}, kept])
    assert not fun.calls and not other.calls
