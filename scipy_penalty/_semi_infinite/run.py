"""What both schemes share: the call, the latest subproblem, and the latest dips."""

from collections.abc import Sequence

from .._interface.call import Call
from .._linalg.arrays import all_finite, largest
from .._problem.sample import Sample
from .._types import Array
from .._verdict.certificate import Certifier
from .._verdict.outcome import Ending, Outcome
from .lower_level.polish import Dips
from .lower_level.search import LowerLevel
from .subproblem import Rows, Subproblem, alone

SAME_DEPTH = 1.01  # polishing a row's point again may deepen it this much


class Run:
    """One semi-infinite solve.

    Attributes
    ----------
    base : Problem
        The caller's problem, with stand-ins for the semi-infinite constraints.
    problem : Subproblem
        The one that the call's observers and its result describe.
    dips : list of Dips
        For each family, what the latest search found, deepest first.
    """

    def __init__(self, call: Call, levels: Sequence[LowerLevel], rows: Sequence[Rows]) -> None:
        self.call, self.levels, self.monitor = call, levels, call.monitor
        self.x0, self.method = call.arguments.x0, call.arguments.method
        self.tolerances = call.settings.tolerances
        self.dips = [Dips.guessed(each.points[:0]) for each in rows]
        self.base, self.first_rows = call.problem, rows
        self.pose(rows)

    def pose(self, rows: Sequence[Rows]) -> Subproblem:
        """Return the subproblem with these rows, and make it the current one."""
        self.problem = self.call.problem = Subproblem(self.base, rows)
        return self.problem

    def search(self, x: Array) -> None:
        """Find the dips at x by the routine search."""
        for index, (level, rows) in enumerate(zip(self.levels, self.problem.rows, strict=True)):
            self.dips[index] = level.search(x, rows.followed(x) + self.dips[index])

    def check(self, tested: Sample, densely: bool) -> bool:
        """Search the boxes at a sample, and return whether it `holds`.

        If it does and `densely` is set, a dense scan must agree, and finish within `maxtime`.
        """
        self.search(tested.x)
        if not (holds := self.holds(tested)) or not densely:
            return holds
        for index, level in enumerate(self.levels):
            if (dips := level.search_densely(tested.x, self.dips[index], self.monitor)) is None:
                return False
            self.dips[index] = dips
        return self.holds(tested)

    def holds(self, tested: Sample) -> bool:
        """Return whether the dips are feasible, or no deeper than the rows of a tested sample."""
        violations, deeper = self.problem.violations(tested.rows), []
        for rows, dips in zip(self.problem.rows, self.dips, strict=True):
            seen = largest(violations[self.problem.part(rows)])
            deeper.append(Rows(rows.family, dips.points[dips.margins < -SAME_DEPTH * seen]))
        if not any(len(each.points) for each in deeper):
            return True
        problem, sample = alone(self.base, deeper, tested.x)
        if not all_finite(sample.jacobian):
            return False
        outcome = Outcome.without_multipliers(Ending.STALLED, sample, self.method)
        return Certifier(problem, sample, self.tolerances, origin=None).is_feasible(outcome)
