"""How the answer moves with the problem's parameters, from the derivative of its KKT conditions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._compat import diagonal_array
from .._linalg.arrays import largest, rescaled, row_maxima
from .._linalg.sparse_kkt import SparseHessian, SparseKKT
from .._problem.problem import Problem
from .._step.curvature.hessians import SparseHessians
from .._types import TINY, Array
from .point import Point
from .posed import Posed

FIRST_STEP = 1e-3  # relative to the parameter, or absolute if that is zero
SHRINK = 0.1  # the factor on a step whose result another does not bear out
STEPS = 9  # that are tried for each parameter
ACCURATE = 1e-4  # the relative difference between two results at which that ends
NEGLIGIBLE = 1e-3  # of the variables' scales: the least response to a parameter's own size
REGULARISATION = 1e-9  # of the scaled KKT matrix, whose factorisation cannot pivot
REFINEMENTS = 20  # that take it out again

Newton = Callable[[Array], Array]  # from a change of the Lagrangian's gradient to the tangent move


def sensitivities(
    point: Point, posed: Posed, pose: Callable[[Array], Any], p: Array, newton: Newton
) -> tuple[Array, float]:
    """Return dx/dp, and its largest relative error."""
    columns, worst = [], 0.0
    for k, size in enumerate(np.where(p == 0, 1.0, np.abs(p))):
        unit, step = np.eye(1, p.size, k)[0], FIRST_STEP * size
        best, least, earlier = np.full(point.sample.x.size, np.nan), np.inf, None
        for _ in range(STEPS):
            ends = [posed.with_changes(pose(p + way * step * unit)) for way in (1, -1)]
            latest = _response(point, ends, newton) / step
            if earlier is not None and np.isfinite(earlier).all():
                level = max(largest(latest / point.scales), NEGLIGIBLE / size)
                error = largest((latest - earlier) / point.scales) / level
                if error < least:
                    best, least = latest, error
                elif least < SHRINK:
                    break  # rounding has begun to outweigh what a shorter step gains
                if error < ACCURATE:
                    break
            earlier, step = latest, SHRINK * step
        columns.append(best)
        worst = max(worst, least)
    return np.array(columns).reshape(p.size, -1).T, worst


def _response(point: Point, ends: list[Posed], newton: Newton) -> Array:
    """Return half the move of x between two problems: onto the limits, and then along them."""
    x, space, multipliers = point.sample.x, point.space, point.multipliers
    problems = [_like(point.problem, end.problem(x)) for end in ends]
    is_low = np.abs(x - point.problem.lower) <= np.abs(point.problem.upper - x)
    bounds = [np.where(space.held, np.where(is_low, q.lower, q.upper), x) for q in problems]
    along = (bounds[0] - bounds[1]) / 2
    excesses = []
    for problem, way in zip(problems, (1, -1), strict=True):
        rows = problem.probe(problem.region.clip(x + way * along)).rows
        limits = np.where(multipliers < 0, problem.row_upper, problem.row_lower)
        excesses.append(np.where(space.rows, rows - limits, 0.0))
    normal = along + space.normal_step((excesses[1] - excesses[0]) / 2)
    gradients = []
    for problem, way in zip(problems, (1, -1), strict=True):
        sample = problem.probe(problem.region.clip(x + way * normal))
        if not (sample.is_defined and problem.differentiate(sample)):
            return np.full(x.size, np.nan)
        gradients.append(sample.lagrangian_gradient(multipliers))
    return normal + newton((gradients[0] - gradients[1]) / 2)


def _like(known: Problem, problem: Problem) -> Problem:
    """Give a neighbouring problem all that has been measured of the known one."""
    if problem.row_lower.size != known.row_lower.size:
        raise ValueError(
            f"`pose` gave constraints with {problem.row_lower.size} rows, but the analysed problem "
            f"has {known.row_lower.size}. Return them all, in the same order."
        )
    problem.estimates, problem.is_sparse = replace(known.estimates, noise=None), known.is_sparse
    return problem


class SparseNewton:
    """The tangent move for a change of gradient, by one factorisation of the KKT matrix.

    Attributes
    ----------
    error : float
        The worst relative residual so far, which is large if the matrix is singular.
    """

    def __init__(self, point: Point, hessian: Any) -> None:
        self._units = units = point.scales * ~point.space.held
        hessian = rescaled(hessian, units, units)
        self._size = largest(hessian.data) + TINY
        hessian = (hessian / self._size + diagonal_array(np.where(units == 0, 1.0, 0.0))).tocsr()
        normals = point.sample.jacobian[point.space.rows]
        normals = rescaled(normals, 1 / (row_maxima(normals, units) + TINY), units)
        hessian.sort_indices()
        self._kkt, self._rows, self.error = SparseKKT(), normals.shape[0], 0.0
        self._kkt.load(SparseHessian(hessian), normals)
        added = np.full(units.size, REGULARISATION), np.full(self._rows, REGULARISATION)
        self._is_minimum = self._kkt.factorise(*added)

    @classmethod
    def at(cls, point: Point) -> "SparseNewton | None":
        """Return None unless the problem and its Hessian are sparse, and that of a minimum."""
        if not point.problem.is_sparse:
            return None
        hessian = SparseHessians(point.problem).matrix(point.sample, point.multipliers)
        found = None if hessian is None else cls(point, hessian)
        return found if found is not None and found._is_minimum else None

    def __call__(self, change: Array) -> Array:
        n, kkt = change.size, self._kkt
        rhs = np.append(-change * self._units / self._size, np.zeros(self._rows))
        solution, residual = 0.0 * rhs, rhs
        for _ in range(REFINEMENTS):
            correction = kkt.solve(residual, roughly=True)
            solution += correction
            curved, crossed = kkt.times(solution[:n])
            residual = rhs - np.append(curved + kkt.transposed_times(solution[n:]), crossed)
            error = largest(correction[:n]) / (
                largest(solution[:n]) + REGULARISATION * largest(rhs) + TINY
            )
            if error < ACCURATE**2:
                break
        self.error = max(self.error, error)
        return solution[:n] * self._units
