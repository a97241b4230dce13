"""Compare a graph with the function that it was read from. The function is the truth."""

import numpy as np

from .._linalg.arrays import centred, largest
from .._problem.evaluation.function import Function
from .._problem.problem import Problem
from .._types import Array
from .recording import Untraceable
from .slopes import beside

MOVES = 1e-2, -3e-2, 0.5  # of the variables' scales, from the start to the points of comparison
PROBE_STEP = 1e-3  # of the variables' scales, from the answer to the points of comparison
MIN_VARIATION_SHARE = 1e-4  # of the start's, for rounding where the function is flat at the answer
OF_VALUE = 1e-11  # what two orders of summation may leave between them
OF_VARIATION = 1e-8  # the same for the change over those moves, which covers any cancellation
MAX_ROUNDINGS = 100  # between the two, for a function in single precision
STALE = 100.0  # times its own scatter: a change that shows a function to read another's state


def _magnitudes(problem: Problem, x: Array) -> Array:
    return np.where(x == 0, problem.scales(x), np.minimum(np.abs(x), problem.scales(x)))


def points_near_start(problem: Problem, x0: Array) -> list[Array]:
    """Return the start, and points of the box around it."""
    scales = _magnitudes(problem, x0)
    directions = [5 * centred(x0.size, seed) for seed in range(len(MOVES))]
    points = [
        problem.region.clip(x0 + problem.region.fitted(x0, move * scales * direction))
        for move, direction in zip(MOVES, directions, strict=True)
    ]
    return [x0, *points]


def points_near_answer(problem: Problem, x: Array, x0: Array) -> list[Array]:
    """Return a point of the box on each side of the answer."""
    lengths = PROBE_STEP * np.maximum(np.abs(x), _magnitudes(problem, x0))
    points = [beside(x, lengths, (problem.lower, problem.upper), side) for side in (1, -1)]
    if problem.region.guards:  # which may forbid both, but admit the start
        points.append(problem.region.clip(x + PROBE_STEP * (x0 - x)))
    return points


def variation_near_answer(table: Array, near_start: Array) -> Array:
    """Return the variation near the start, as far as the values near the answer bear it out."""
    local = variation_of(table)
    return np.clip(near_start, local, local / PROBE_STEP**2 + MIN_VARIATION_SHARE * near_start)


def variation_of(table: Array) -> Array:
    """Return how much each column of values changes among the points of comparison."""
    changes = np.abs(table - table[0])
    return np.where(np.isfinite(changes), changes, 0.0).max(axis=0)


def disagreement(
    graph: Array, true: Array, variation: Array, resolution: float, where: str
) -> Untraceable | None:
    """Return the reason to give up a graph, if its values are not the function's."""
    allowed = OF_VALUE * np.abs(true) + OF_VARIATION * variation
    allowed += MAX_ROUNDINGS * resolution * (np.abs(true) + variation)
    is_defined = np.isfinite(true)
    is_alike = np.where(is_defined, np.abs(graph - true) <= allowed, ~np.isfinite(graph))
    if is_alike.all():
        return None
    row = is_alike.argmin()
    return Untraceable(
        f"something that the trace cannot see: {where} it gives {true[row]:.10g}, and its graph "
        f"{graph[row]:.10g}",
        "Make it depend on x alone, with no noise, state or test of x's type.",
    )


def reads_state(function: Function, earlier: list[Function], here: Array, there: Array) -> bool:
    """Return whether a function's value depends on where the `earlier` ones were last called."""

    def after(visited: Array) -> Array:
        for each in *earlier, function:
            each.forget()
            found = each.values(here if each is function else visited)
        return found

    first, stale, again = after(here), after(there), after(here)
    return largest(stale - first) > STALE * largest(again - first)
