"""The questions that take a solve of their own: profile intervals, and how far a row must give."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult
from scipy.special import chdtri

from .._compat import block_array, vstack
from .._linalg.arrays import largest, row_maxima
from .._minimize import minimize
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array
from .._verdict.outcome import Ending
from .point import Point

STEP = 1e-3  # of a move: its part over which a function's slope is differenced
FAR = 1e6  # times the variables' scales: an end of an interval that has run away
RETREATS = 0.5 ** np.arange(12)  # of the first move, until the objective is near its limit
OVERSHOOT = 4.0  # times the allowed rise: a first point that is too far up
ON_LIMIT = 1e-3  # of that rise: an end with more to spare was stopped by something else
UNMOVED = 1e-10  # of its change over the next: one that shows the active limits to hold g still
NEARBY = 1e-2  # of the variables' scales: the first move where no curvature suggests one


class _Outputs:
    """A problem's objective and rows as one constraint of another."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._latest: Sample | None = None

    def sample(self, x: Array) -> Sample:
        if self._latest is None or not np.array_equal(x, self._latest.x):
            self._latest = self._problem.evaluate(x.copy())
        return self._latest

    def jacobian(self, x: Array) -> Any:
        sample = self.sample(x)
        if sample.gradient is None:
            self._problem.differentiate(sample)
        return (
            vstack([sample.gradient[None], sample.jacobian])
            if self._problem.is_sparse
            else sample.slopes
        )


def profile_end(
    point: Point, g: Callable[[Array], float], level: float, sign: float, moves: Array | None
) -> tuple[float, str]:
    """Return the extreme of g where the objective is within its limit, and any doubt about it.

    `moves` are those of one standard deviation each, and suggest the start.
    """
    problem, x, least = point.problem, point.sample.x, point.sample.value
    rise, outputs, centre = chdtri(1, 1 - level) / 2, _Outputs(problem), g(x)
    start = _first_point(point, g, sign, moves, rise)
    unit = abs(g(start) - centre) or abs(centre) or 1.0
    shift = np.eye(1, 1 + problem.row_lower.size)[0] * least
    within = NonlinearConstraint(
        lambda z: outputs.sample(z).outputs - shift,
        np.append(-np.inf, problem.row_lower),
        np.append(rise, problem.row_upper),
        "2-point" if problem.is_all_differenced and not problem.is_sparse else outputs.jacobian,
    )
    box = Bounds(problem.lower, problem.upper)
    result = minimize(
        lambda z: -sign * (g(z) - centre) / unit, start, bounds=box, constraints=within
    )
    is_inside = result.success or result.maxcv <= ON_LIMIT * rise
    if result.status == Ending.UNBOUNDED or (
        is_inside and largest((result.x - x) / point.scales) > FAR
    ):
        return sign * np.inf, "the data set no limit on that side"
    if not result.success:
        return np.nan, f"its solve failed. {result.message}"
    is_stopped = result.constr[0][0] < (1 - ON_LIMIT) * rise or _meets_new_limit(point, result)
    return g(
        result.x
    ), "a bound or a constraint sets it, and not the data alone" if is_stopped else ""


def _meets_new_limit(point: Point, end: OptimizeResult) -> bool:
    """Return whether a limit that is idle at the answer has a price at the end of an interval."""
    rows = np.abs(end.v[0][1:]) * row_maxima(point.sample.jacobian, point.scales)
    prices = np.append(rows * ~point.space.rows, end.v[-1] * point.scales * ~point.space.held)
    return bool((np.abs(prices) > ON_LIMIT).any())


def _first_point(
    point: Point, g: Callable[[Array], float], sign: float, moves: Array | None, rise: float
) -> Array:
    """Return the end of the quadratic model's interval, or a nearer point if that is too high."""
    problem, x = point.problem, point.sample.x
    clip, move = problem.region.clip, NEARBY * point.scales * np.sin(1.0 + np.arange(x.size))
    change = g(clip(x + move)) - g(clip(x - move))
    move = move * np.sign(sign * change or 1.0)
    if moves is not None:
        slopes = np.array([g(clip(x + STEP * each)) - g(clip(x - STEP * each)) for each in moves])
        if (length := np.linalg.norm(slopes)) > UNMOVED * abs(change):
            move = sign * (2 * rise) ** 0.5 * slopes.dot(moves) / length
    for share in RETREATS:
        start = clip(x + share * move)
        if problem.probe(start).value <= point.sample.value + OVERSHOOT * rise and np.isfinite(
            g(start)
        ):
            return start
    return x


def least_violation(problem: Problem, x: Array, rows: slice) -> tuple[float, OptimizeResult]:
    """Minimise the largest violation of these rows while all else holds, and return the solve."""
    outputs, m, n = _Outputs(problem), problem.row_lower.size, x.size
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
    last = np.eye(1, n + 1, n)[0]
    result = minimize(
        last.dot, np.append(x, 1.0), jac=lambda _: last, constraints=elastic,
        bounds=Bounds(np.append(problem.lower, 0.0), np.append(problem.upper, np.inf)),
    )  # fmt: skip
    if result.success:
        return unit * result.fun, result
    return np.inf if result.status == Ending.INFEASIBLE else np.nan, result


def _variation(outputs: _Outputs, problem: Problem, x: Array, rows: slice) -> float:
    slopes = outputs.jacobian(x)[1:][rows]
    return float(np.nan_to_num(largest(row_maxima(slopes, problem.scales(x))))) + TINY
