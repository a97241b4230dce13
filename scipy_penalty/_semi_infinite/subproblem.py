"""The finite problem that stands in for the semi-infinite one."""

from collections.abc import Callable, Sequence

import numpy as np

from .._problem.evaluation.function import Function
from .._problem.points import nearby_move
from .._problem.problem import Constraint, Problem
from .._problem.sample import Sample
from .._types import Array
from .family import Family
from .lower_level.polish import Dips
from .lower_level.search import LowerLevel

PROBE = 1e-5  # a relative move in x that shows whether a dip slides, and keeps within it


class Rows:
    """A family's rows at some frozen points. `points` are those that its function now uses."""

    def __init__(self, family: Family, points: Array) -> None:
        self.family, self.points = family, points

    def values(self, x: Array) -> Array:
        return self.family.values(x, self.points)

    def jacobian(self, x: Array) -> Array:
        return self.family.gradients(x, self.points)

    def prepare(self, problem: Problem) -> None:
        """Get ready to serve in this problem."""

    def followed(self, x: Array) -> Dips:
        """Return the followed dips at an x that has been evaluated."""
        return Dips.guessed(self.points[:0])

    def move_to(self, x: Array, admits: Callable[[Array], bool]) -> None:
        """Put the points where they belong at x."""

    def settle(self, x: Array) -> None:
        """Note that the solver has moved to x, where the points now are."""


class FollowingRows(Rows):
    """Rows ``g(x, t(x))``, where each t(x) follows a dip, and then the rows at frozen points.

    As t(x) is a minimiser, such a row's gradient is that of g with t held still. So the points
    move in `move_to`, and not between the evaluations of a difference. The exception is a narrow
    dip that slides: with t held still, its own steep sides would swamp the difference.
    """

    def __init__(self, level: LowerLevel, x: Array, dips: Dips, frozen: Array) -> None:
        super().__init__(level.family, np.vstack([dips.points, frozen]))
        self._level, self._frozen = level, frozen
        self._here = self._settled = x
        self._visited = {x.tobytes(): dips}
        self._slides = np.zeros(len(dips), dtype=bool)

    def prepare(self, problem: Problem) -> None:
        x, region = self._here, problem.region
        move = nearby_move(problem, x, PROBE * problem.scales(x))
        if self.family.jac is None and region.admits(x + move) and region.admits(x + move / 2):
            self._slides = self._level.slides(self.followed(x), x, move)

    def values(self, x: Array) -> Array:
        if not self._slides.any() or np.iscomplexobj(x) or np.array_equal(x, self._here):
            return super().values(x)
        points, sliding = self.points.copy(), np.flatnonzero(self._slides)
        points[sliding] = self._level.polish(x, self.followed(self._here)[sliding]).points
        return self.family.values(x, points)

    def followed(self, x: Array) -> Dips:
        return self._visited[x.tobytes()]

    def move_to(self, x: Array, admits: Callable[[Array], bool]) -> None:
        if (key := x.tobytes()) not in self._visited:
            earlier = self.followed(self._settled)
            self._visited[key] = self._level.follow(earlier, self._settled, x, admits)
        self._here, self.points = x, np.vstack([self._visited[key].points, self._frozen])

    def settle(self, x: Array) -> None:
        self._settled = x


class Subproblem(Problem):
    """The caller's problem, with some rows in the place of each semi-infinite constraint."""

    def __init__(self, base: Problem, rows: Sequence[Rows]) -> None:
        self.rows = rows
        constraints = list(base.constraints)
        for each in rows:
            constraints[each.family.index] = _constraint(each, base)
        super().__init__(base.objective, constraints, base.lower, base.upper)
        self.is_sparse = base.is_sparse
        self.estimates, self.failures = base.estimates.scales_only(), base.failures
        for each in rows:
            each.prepare(self)

    def evaluate(self, x: Array) -> Sample:
        if self.region.admits(x):
            self.move_to(x)
        return super().evaluate(x)

    def differentiate(self, sample: Sample) -> bool:
        self.move_to(sample.x)
        for each in self.rows:
            each.settle(sample.x)
        return super().differentiate(sample)

    def use_differences(self, function: Function) -> None:
        for each in self.rows:
            if function is self.constraints[each.family.index].function:
                each.family.jac = None
        super().use_differences(function)

    def move_to(self, x: Array) -> None:
        """Put every family's points where they belong at x."""
        for each in self.rows:
            each.move_to(x, self.region.admits)

    def part(self, rows: Rows) -> slice:
        """Return where a family's rows are among all the rows."""
        return self.slices[rows.family.index]

    def row_name(self, row: int) -> str:
        for each in self.rows:
            if (part := self.part(each)).start <= row < part.stop:
                return f"{each.family.name} at {each.family.place(each.points[row - part.start])}"
        return super().row_name(row)


def alone(base: Problem, rows: Sequence[Rows], x: Array) -> tuple[Problem, Sample]:
    """Return the problem of these rows without an objective, and its differentiated sample at x.

    The ``keep_feasible`` constraints come first in it, as differences must respect them.
    """
    guards = [constraint for constraint in base.constraints if constraint.kept is not None]
    constraints = guards + [_constraint(each, base) for each in rows]
    problem = Problem(Function.zero(x.size), constraints, base.lower, base.upper)
    problem.estimates, problem.failures = base.estimates.scales_only(), base.failures
    sample = problem.evaluate(x)
    problem.differentiate(sample)
    return problem, sample


def _constraint(rows: Rows, base: Problem) -> Constraint:
    family, size = rows.family, len(rows.points)
    function = Function(
        family.name,
        rows.values,
        None if family.jac is None else rows.jacobian,
        size=size,
        rules=base.constraints[family.index].function.rules,
    )
    function.resolution = family.precision
    return Constraint(function, np.full(size, family.lower), np.full(size, family.upper))
