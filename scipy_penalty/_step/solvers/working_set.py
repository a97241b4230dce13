"""Dense models with many more rows than variables, at a cost linear in the rows."""

from dataclasses import replace

import numpy as np

from ..._kernels.reference.active_set import SETTLED
from ..._linalg.arrays import largest
from ..._types import Array, Indices
from ..model import Penalty, Step
from ..scaling import Point, ScaledProblem
from .active_set import ActiveSetSolver

SPARE_ROWS = 10  # in a batch, beyond twice as many as a vertex holds
BATCHES = 4  # of rows that cannot be met together: more would not change that


class WorkingSetSolver:
    """A `ModelSolver` for many more rows than variables: it solves on the few that matter.

    Rows that the step would break join the working set until there are none.
    """

    def __init__(self, problem: ScaledProblem) -> None:
        self._problem = problem
        self.shift = 0.0
        self._binding: Indices = problem.is_equality.nonzero()[0]

    def load(self, point: Point, hessian: Array, convex: bool) -> None:
        self._point, self._hessian, self._convex = point, hessian, convex

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        point, problem = self._point, self._problem
        batch = 2 * point.x.size + SPARE_ROWS
        shifted = point.rows - penalty.delta * penalty.centre
        nearest = np.argsort(shifted)[: BATCHES * batch]
        self._rows = np.union1d(self._binding, _spread(nearest, batch))
        while True:
            rows = self._rows
            jacobian = point.jacobian[rows]
            part = replace(point, rows=point.rows[rows], jacobian=jacobian, transposed=jacobian.T)
            self._solver = ActiveSetSolver(problem.lower, problem.upper, problem.floor[rows])
            self._solver.load(part, self._hessian, self._convex)
            narrowed = Penalty(penalty.centre[rows], penalty.delta, problem.floor[rows])
            step = self._solver.minimise(narrowed, damping, radius)
            if step is None:
                return None
            change = point.jacobian.dot(step.direction)
            slack = shifted + change
            slack[rows] = step.slack
            broken = np.setdiff1d((slack < -SETTLED).nonzero()[0], rows, assume_unique=True)
            inconsistent = largest(step.multipliers) * penalty.delta > 0.1 * largest(slack[broken])
            if not broken.size or (inconsistent and rows.size > BATCHES * batch):
                break
            self._rows = np.union1d(rows, _spread(broken[np.argsort(slack[broken])], batch))
        self.shift = self._solver.shift
        multipliers = np.zeros(slack.size)
        multipliers[rows] = step.multipliers
        self._binding = ((multipliers != 0) | problem.is_equality).nonzero()[0]
        step.multipliers, step.slack = multipliers, slack.clip(0)
        step.misses = point.rows + change - step.slack
        return step

    def correction(self, error: Array) -> Array:
        return self._solver.correction(error[self._rows])

    def advance(self, alpha: float) -> None:
        """The binding rows are all that carries over."""


def _spread(ranked: Indices, count: int) -> Indices:
    """Pick mostly from the top of a ranking, but not only: its top rows are often near twins."""
    if ranked.size <= count:
        return ranked
    return ranked[np.arange(count) + np.geomspace(1, ranked.size - count, count).astype(int) - 1]
