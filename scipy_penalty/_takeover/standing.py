"""Decide whether a success of SciPy's stands.

SciPy's tolerances are absolute, so its worst answers come from problems in odd units. So each
scale is read off the start, the answer and our own answer.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.bounds import read_bounds, read_start
from .._linalg.arrays import centred
from .._tools.check import kkt_error
from .._tools.comparison import NEARLY_FEASIBLE, NEARLY_OPTIMAL
from .._types import Array
from .dialects import USUAL
from .records import Finding
from .request import Request

MATERIAL = 3e-3  # of the value: a gain that its owner would care about
MOVED = 1e-3  # of a variable: a value that is right to NEGLIGIBLE leaves x this uncertain
NEGLIGIBLE = 1e-6  # of the objective's range: SLSQP's own tolerance, were that range 1
ROUNDING = 1e-9  # of a value: what a long computation can leave in it
SAME_VALUE = 1e-5  # of the value: a gain that nobody would report
MOSTLY_CONSTANT = 1e3  # a value above this may be large only by a constant term
LARGE = 0.05  # a share of a variable or of the whole descent that no tolerance explains
PROBE = 0.1  # of each variable: the move that shows how much the functions vary near the answer
BOUGHT = 3e-5  # of the value: more than a violation within SciPy's tolerances should buy


def is_same_point(x: Array, other: Array, x0: Array) -> bool:
    """Return whether two answers differ by less than tolerances explain, zeros included."""
    start = np.abs(read_start(x0))
    sizes = np.maximum(np.abs(other), LARGE * np.where(start > 0, np.minimum(start, 1.0), 1.0))
    return bool((np.abs(read_start(x) - other) <= MOVED * sizes).all())


class _Surroundings(NamedTuple):
    variation: float  # of the objective, as the variables change by their own size
    breach: float  # the worst violation, over the same variation of its row or variable


class Standing:
    """The evidence about one answer: its KKT residuals, and where our own solve goes from it.

    Attributes
    ----------
    check : OptimizeResult
        What `check_kkt` says of the answer.
    ours : OptimizeResult or None
        Our answer, if it is feasible.
    """

    def __init__(self, request: Request, x: Array) -> None:
        self._request, self._x = request, read_start(x)
        box = read_bounds(request.bounds, self._x.size)
        self._start, self._inside = np.clip([read_start(request.x0), self._x], *box)
        self._sizes = np.maximum(np.abs(self._start), np.abs(self._x))
        self.check = request.check(self._x)
        self._is_far = not kkt_error(self.check) <= NEARLY_OPTIMAL
        self.ours = self._solved_from(self._x)

    def finding(self) -> Finding:
        """Return the verdict."""
        if self._is_infeasible():
            return Finding.INFEASIBLE
        if self._is_beaten():
            return Finding.IMPROVABLE
        if not self._is_far or self._is_confirmed():
            return Finding.STANDS
        # The residuals are large, yet we made nothing of it. The start shows the units better.
        self.ours = self._solved_from(self._start)
        if self._is_beaten():
            return Finding.IMPROVABLE
        return Finding.STANDS if self.ours is not None and self.ours.success else Finding.UNCHECKED

    def _solved_from(self, x: Array) -> OptimizeResult | None:
        ours = self._request.solve(x, {})
        is_feasible = ours.success or self._request.check(ours.x).violation <= NEGLIGIBLE
        return ours if is_feasible else None

    def _is_infeasible(self) -> bool:
        check, ours = self.check, self.ours
        if check.violation <= USUAL.feasibility or check.maxcv <= self._request.allowed_violation:
            return False
        # The check's violation is relative to the row's gradient, which may all but vanish here.
        is_plain, breach = check.violation > NEARLY_FEASIBLE, self._surroundings.breach
        if ours is None or not ours.success:
            return is_plain
        return breach > NEGLIGIBLE and (is_plain or self._has_bought(ours))

    def _has_bought(self, ours: OptimizeResult) -> bool:
        """Return whether the value is lower than ours, which a violation may have paid for."""
        variation = np.fmax(self._descent(ours), self._surroundings.variation)
        return ours.fun - self.check.fun > max(BOUGHT * abs(ours.fun), NEGLIGIBLE * variation)

    def _is_beaten(self) -> bool:
        if (ours := self.ours) is None:
            return False
        gain, level = self.check.fun - ours.fun, max(abs(self.check.fun), abs(ours.fun))
        if not gain > max(ROUNDING * level, SAME_VALUE * min(level, MOSTLY_CONSTANT)):
            return False
        if gain <= MATERIAL * level:  # as any gain is, beside a large constant in the objective
            least = np.fmax(LARGE * self._descent(ours), MATERIAL * self._surroundings.variation)
            return self._is_far and gain > least
        # Where the minimum is zero, any remainder is a large share of the value.
        if gain <= NEGLIGIBLE * self._variation(ours):
            return False
        if gain <= NEGLIGIBLE * self._descent(ours):  # as any gain is, from a start far uphill
            return self._is_far and self._has_moved(ours, LARGE)
        return self._has_moved(ours, MOVED)

    def _is_confirmed(self) -> bool:
        """Return whether we end, with no loss of value, at a point that the check nearly passes."""
        if (ours := self.ours) is None or not ours.success or self._has_bought(ours):
            return False
        return kkt_error(self._request.check(ours.x)) <= NEARLY_OPTIMAL

    def _has_moved(self, ours: OptimizeResult, share: float) -> bool:
        sizes = np.maximum(self._sizes, np.abs(ours.x))
        return bool((np.abs(ours.x - self._x) > share * sizes).any())

    def _descent(self, ours: OptimizeResult) -> float:
        return abs(self._first_value - ours.fun)

    def _variation(self, ours: OptimizeResult) -> float:
        """Return the objective's slope times the variables' sizes, or else its change nearby."""
        # A start of zero shows nothing of a variable's size, and its answer may be a rounded zero.
        sizes = np.maximum(self._sizes, self._start == 0)
        return float(
            np.fmax(np.nansum(np.abs(ours.jac) * sizes), PROBE * self._surroundings.variation)
        )

    @cached_property
    def _first_value(self) -> float:
        return self._request.visit(self._start)

    @cached_property
    def _surroundings(self) -> _Surroundings:
        problem = self._request.problem(self._inside)
        here = problem.evaluate(self._inside)
        move = PROBE * self._sizes * np.sign(centred(self._x.size))
        near = [problem.evaluate(problem.region.clip(here.x + way * move)) for way in (1, -1)]
        changes = [np.append(each.value - here.value, each.rows - here.rows) for each in near]
        ranges = np.fmax.reduce(np.abs(changes)) / PROBE
        outside = np.abs(self._x - here.x) / self._sizes
        shares = np.append(problem.violations(here.rows) / ranges[1:], outside)
        return _Surroundings(ranges[0], np.nanmax(shares, initial=0.0))
