"""The units in which one penalty suits every copy and every coupling row."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._linalg.arrays import column_maxima, largest, row_maxima
from ..._problem.sample import Sample
from ..._types import Array
from ..whole import BlockProblem

FASTEST_FALL = 0.1  # of a scale from one measurement to the next, as a gradient may vanish
PROBE = 0.1  # the relative move over which the objective's bend is measured
OUTGROWN = 1e3  # times its scale: a variable this large needs new ones


@dataclass(frozen=True)
class Scales:
    """How far each variable may move, and what that does to each row and a block's objective."""

    variables: Array
    rows: Array
    objective: float

    def are_outgrown(self, x: Array) -> bool:
        return largest(x / self.variables) > OUTGROWN


class Survey:
    """Measures the scales as a solve moves.

    A start is often a stationary point, whose derivatives say nothing about them. So a point
    `near` it, about `PROBE` away, shows the rows' slopes and how the objective bends.
    """

    def __init__(self, problem: BlockProblem, start: Sample, near: Sample) -> None:
        self._problem = problem
        self._bend = np.abs(near.gradient - start.gradient) / PROBE
        self._near_start = self._measured(near)

    def scales(self, sample: Sample, earlier: Scales | None = None) -> Scales:
        """Return the scales at a sample, given the earlier ones if there are any."""
        found, earlier = self._measured(sample), earlier or self._near_start
        rows = np.maximum(found.rows, FASTEST_FALL * earlier.rows)
        objective = max(found.objective, FASTEST_FALL * earlier.objective)
        return Scales(found.variables, np.where(rows > 0, rows, 1.0), objective or 1.0)

    def note_curvatures(self, x: Array, curvatures: Array) -> None:
        """Let the bend fall towards what the blocks have learnt: a far start overstates it."""
        learnt = np.abs(curvatures) * self._problem.scales(x)
        self._bend = np.minimum(self._bend, np.maximum(learnt, FASTEST_FALL * self._bend))

    def _measured(self, sample: Sample) -> Scales:
        problem = self._problem
        sizes = _reaches(problem, sample)
        changes = np.maximum(np.abs(sample.gradient), self._bend) * sizes
        by_block = [largest(changes[part.indices]) for part in problem.parts]
        objective = sum(by_block) / max(int(np.count_nonzero(by_block)), 1)
        return Scales(sizes, row_maxima(sample.jacobian[problem.coupling_rows], sizes), objective)


def _reaches(problem: BlockProblem, sample: Sample) -> Array:
    """Return each variable's size, or more if it can stand in for a larger one in its block.

    A plant that is off says nothing of its units, but the demand that it could meet does.
    """
    sizes = problem.scales(sample.x)
    is_used = np.zeros(sample.rows.size, dtype=bool)
    for constraint, rows in zip(problem.constraints, problem.slices, strict=True):
        is_used[rows] = constraint.function.linear
    is_used[problem.coupling_rows] = False
    entries = abs(sparse.csr_array(sample.jacobian[is_used]))
    entries.eliminate_zeros()
    terms = np.maximum(row_maxima(entries, sizes), problem.violations(sample.rows)[is_used])
    entries.data = 1 / entries.data
    reaches = column_maxima(entries, terms)
    return np.maximum(sizes, np.minimum(reaches, problem.upper - problem.lower))
