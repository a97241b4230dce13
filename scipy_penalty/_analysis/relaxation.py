"""How far one constraint must give for all the others to hold."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from .._compat import block_array
from .._linalg.arrays import largest, row_maxima, unit_vector
from .._minimize import minimize
from .._problem.problem import Problem
from .._types import TINY, Array
from .._verdict.outcome import Ending
from .outputs import Outputs


def least_violation(problem: Problem, x: Array, rows: slice) -> tuple[float, OptimizeResult]:
    """Minimise the largest violation of these rows while all else holds, and return the solve."""
    outputs, m, n = Outputs(problem), problem.row_lower.size, x.size
    is_elastic = np.zeros(m, dtype=bool)
    is_elastic[rows] = True
    # An elastic row appears twice, so that each of its limits can give by the last variable.
    order = np.append(np.arange(m), is_elastic.nonzero()[0])
    unit = largest(problem.violations(outputs.sample(x).rows)[rows]) or _variation(
        outputs, problem, x, rows
    )
    gives = unit * np.append(np.where(is_elastic, 1.0, 0.0), -np.ones(order.size - m))

    def jacobian(z: Array) -> Any:
        slopes = outputs.jacobian(z[:n])[1:][order]
        if not problem.is_sparse:
            return np.column_stack([slopes, gives])
        return block_array([[slopes, sparse.csr_array(gives[:, None])]], "csr")

    elastic = NonlinearConstraint(
        lambda z: outputs.sample(z[:n]).rows[order] + gives * z[n],
        np.append(problem.row_lower, np.full(order.size - m, -np.inf)),
        np.append(np.where(is_elastic, np.inf, problem.row_upper), problem.row_upper[rows]),
        "2-point" if problem.is_all_differenced and not problem.is_sparse else jacobian,
    )
    last = unit_vector(n + 1, n)
    result = minimize(
        last.dot, np.append(x, 1.0), jac=lambda _: last, constraints=elastic,
        bounds=Bounds(np.append(problem.lower, 0.0), np.append(problem.upper, np.inf)),
    )  # fmt: skip
    if result.success:
        return unit * result.fun, result
    return np.inf if result.status == Ending.INFEASIBLE else np.nan, result


def _variation(outputs: Outputs, problem: Problem, x: Array, rows: slice) -> float:
    slopes = outputs.jacobian(x)[1:][rows]
    return float(np.nan_to_num(largest(row_maxima(slopes, problem.scales(x))))) + TINY
