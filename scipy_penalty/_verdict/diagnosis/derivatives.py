"""Find the entries of the user's derivatives that disagree with differences.

An entry is called wrong only when differences over several step lengths agree with each other far
better than with it. Noise, float32 values and kinks spoil that agreement, so they accuse nobody.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.linalg import LinearOperator

from ..._linalg.arrays import all_finite, irregular
from ..._problem.evaluation.function import Function
from ..._problem.problem import Problem
from ..._types import Array, Indices

OFFSET = 1e-2  # from x, relatively: a start of zeros hides errors, and a stall may lie on a kink
SIDES = (1.0, -1.0, 1e-3, -1e-3)  # times that; the short ones are for a narrow domain
USUAL_STEP = 1e-5  # relative; it is tried first, and clears most entries alone
STEPS = (1e-7, 1.7e-6, USUAL_STEP, 6.1e-5, 4.3e-4, 1.3e-3, 3.7e-3, OFFSET)  # float32 needs the last
AGREEING = 4  # consecutive steps that must agree; fewer may do so by chance
SLOPE_MISMATCH = 1e-4  # of an entry; a smaller error does no harm
CURVATURE_MISMATCH = 1e-2  # an inexact Hessian only costs steps
NEGLIGIBLE = 1e-6  # of the entry's row
CLEAR = 10.0  # times the disagreement among the differences
COARSEST = 1e-6  # the least relative change that a float32 value is sure to show
GROUPS = 32  # of variables that move together; only a group that disagrees is split further
MOST_NAMED = 3  # more would make the message too long to read


def wrong_derivatives(problem: Problem, x: Array) -> str:
    """Return a sentence on the first few wrong entries near x, or an empty string."""
    functions = problem.user_functions
    given = [f for f in functions if f.jac is not None and f.size and not f.linear]
    if not given:
        return ""
    base, reach = _place_near(problem, x, given)
    problem.visit(base)
    given = [function for function in given if _is_defined(function, base)]
    for check in _wrong_in_jacobian, _wrong_in_hessian:  # the second relies on the first
        found = (text for function in given for text in check(function, problem, base, reach))
        if named := list(islice(found, MOST_NAMED)):
            return f"A derivative looks wrong: {'; '.join(named)}."
    return ""


def _place_near(problem: Problem, x: Array, functions: list[Function]) -> tuple[Array, Array]:
    """Return a point at which the functions are defined, and a move that fits twice beyond it."""
    region = problem.region
    lengths = OFFSET * irregular(x.size) * problem.scales(x)
    for side in SIDES:
        reach = region.fitted(x, 3 * side * lengths) / 3
        if region.admits(base := x + reach):
            problem.visit(base)
            if all(_is_defined(function, base) for function in functions):
                return base, reach
    return x, region.fitted(x, 2 * lengths) / 2


def _is_defined(function: Function, x: Array) -> bool:
    """Where a value is not finite, the function's `jac` may not expect a call."""
    return all_finite(function.values(x))


def _wrong_in_jacobian(
    function: Function, problem: Problem, x: Array, reach: Array
) -> Iterator[str]:
    problem.visit(x)
    search = _Search(function.values, function.jacobian(x), SLOPE_MISMATCH, problem, x, reach)
    for row, column, sizes in search.wrong_entries():
        entry = column if function.is_scalar else f"{row}, {column}"
        yield f"entry [{entry}] of the `jac` of `{function.name}` {sizes}"


def _wrong_in_hessian(
    function: Function, problem: Problem, x: Array, reach: Array
) -> Iterator[str]:
    if function.hess is None:
        return
    weights = irregular(function.size) if function.size > 1 else np.ones(1)
    problem.visit(x)
    hessian = function.hessian(x, weights)
    search = _Search(
        lambda z: function.jacobian(z).T @ weights, hessian, CURVATURE_MISMATCH, problem, x, reach
    )
    for row, column, sizes in search.wrong_entries():
        yield f"entry [{row}, {column}] of the Hessian of `{function.name}` {sizes}"


class _Search:
    """Compares a vector function with its claimed derivative, between x and ``x + 2 * reach``."""

    def __init__(
        self,
        values: Callable[[Array], Array],
        claimed: Any,
        mismatch: float,
        problem: Problem,
        x: Array,
        reach: Array,
    ) -> None:
        self._values, self._claimed, self._problem = values, claimed, problem
        self._x, self._reach, self._mismatch = x, reach, mismatch
        self._at_x = values(x)
        self._floor = NEGLIGIBLE * np.abs(np.nan_to_num(claimed @ reach))

    def wrong_entries(self, columns: Indices | None = None) -> Iterator[tuple[int, int, str]]:
        """Yield the row and column of each wrong entry, with words on both its values."""
        if columns is None:
            columns = self._reach.nonzero()[0]
        for group in filter(len, np.array_split(columns, GROUPS)):
            move = np.zeros(self._x.size)
            move[group] = self._reach[group]
            if isinstance(self._claimed, LinearOperator):  # which calls `hessp`
                self._problem.visit(self._x)
            claimed = self._claimed @ move
            rows, measured = self._disagreement(move, claimed)
            if group.size == 1:
                column = int(group[0])
                for row in rows:
                    given, true = np.array([claimed[row], measured[row]]) / move[column] + 0.0
                    yield row, column, f"is {given:.5g} where differences give {true:.5g}"
            elif rows.size:
                yield from self.wrong_entries(group)

    def _disagreement(self, move: Array, claimed: Array) -> tuple[Indices, Array]:
        """Return the rows whose slope along the move is not as claimed, and the measured slopes."""
        allowed = self._mismatch * np.abs(claimed) + self._floor
        usual = self._slope(move, USUAL_STEP)
        if (np.abs(usual - claimed) <= allowed).all():
            return np.zeros(0, dtype=int), usual
        slopes = np.array([usual if h == USUAL_STEP else self._slope(move, h) for h in STEPS])
        is_flat = ~slopes.any(axis=0)
        slopes[(slopes == 0) & ~is_flat] = np.nan  # that step was too short to change the value
        spreads = np.ptp(sliding_window_view(slopes, AGREEING, axis=0), axis=-1)
        spreads[np.isnan(spreads)] = np.inf
        allowed += CLEAR * spreads.min(axis=0) + COARSEST * np.abs(self._at_x) * is_flat
        is_wrong = np.fmin.reduce(np.abs(slopes - claimed)) > allowed
        return is_wrong.nonzero()[0], slopes[spreads.argmin(axis=0) + 1, np.arange(claimed.size)]

    def _slope(self, move: Array, step: float) -> Array:
        """Return a one-sided difference of second order; NaN where a guard forbids it."""
        changes, share = [], step / OFFSET
        for multiple in share, 2 * share:
            point = self._problem.region.clip(self._x + multiple * move)
            if not self._problem.region.admits(point):
                return np.full(self._at_x.size, np.nan)
            self._problem.visit(point)
            changes.append(self._values(point) - self._at_x)
        return (4 * changes[0] - changes[1]) / (2 * share)
