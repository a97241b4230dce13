"""Infer the variables' units from the way that the functions respond to them."""

import numpy as np

from ..._linalg.arrays import largest, row_maxima
from ..._types import TINY, Array
from ..problem import Problem
from ..sample import Sample

SMALL = 1e-2  # a variable below this share of its usual size may be in small units
ZERO = 1e-13  # and one below this is a stand-in for zero
STEADY = 20.0  # a factor within which a magnitude has stayed, and by which it is below its size
SHARP_BEND = 1e6  # a relative curvature that shows a variable near zero to be in small units


def learn_scales(problem: Problem, sample: Sample) -> bool:
    """Set the typical size of the variables that are near zero. Return whether any changed.

    A variable in small units moves a function as much as the others do over a tiny range, and
    no broken row needs it to move farther. One that merely lies near zero does not.
    """
    magnitudes, usual = problem.known.magnitudes(sample.x), problem.known.usual
    if problem.known.typical is usual and np.count_nonzero(magnitudes) == np.count_nonzero(
        magnitudes >= SMALL * usual
    ):
        return False  # as nearly always
    magnitudes *= magnitudes > ZERO * usual
    small = (magnitudes < SMALL * usual) & ((magnitudes > 0) | (problem.known.typical < usual))
    if not np.count_nonzero(small := small & problem.known.may_shrink):
        return False
    slopes, entries = np.abs(sample.gradient), abs(sample.jacobian)
    in_objective = slopes / (max(abs(sample.value), largest(slopes * magnitudes)) + TINY)
    in_rows = entries.T.dot(1 / (np.abs(sample.rows) + entries.dot(magnitudes) + TINY))
    natural = 1 / (np.where(slopes > 0, in_objective, in_rows) + TINY)
    needed = problem.violations(sample.rows) / (entries.dot(np.ones(usual.size)) + TINY)
    involved = (entries != 0).T
    natural = np.maximum(
        natural, row_maxima(involved if type(involved) is np.ndarray else involved.tocsr(), needed)
    )
    typical = np.where(natural < SMALL * usual, np.maximum(natural, magnitudes), usual)
    typical = np.where(
        small,
        np.where(magnitudes > 0, typical, np.maximum(typical, problem.known.typical)),
        problem.known.typical,
    )
    changed = not np.array_equal(typical, problem.known.typical)
    problem.known.note_sizes(typical)
    return changed


def learn_scales_from_curvature(problem: Problem, x: Array, curvatures: Array) -> bool:
    """Shrink the variables along which the Lagrangian bends sharply. Return whether any did.

    The `curvatures` are relative to the objective's scale.
    """
    known, sizes = problem.known, problem.sizes(x)
    if not largest(curvatures * sizes * sizes) > SHARP_BEND:
        return False
    natural = np.maximum(curvatures**-0.5, known.magnitudes(x))
    if not np.count_nonzero(small := natural < SMALL * sizes):
        return False
    usual = np.where(small, natural, known.usual)
    known.note_sizes(np.minimum(known.typical, usual), usual)
    return True


def learn_scales_from_start(problem: Problem, x0: Array, x: Array) -> bool:
    """Believe the magnitude of variables that began small and stayed so. Return if any did."""
    known = problem.known
    first, last = known.magnitudes(x0), known.magnitudes(x)
    larger = np.maximum(first, last)
    is_steady = (first > ZERO) & (larger < STEADY * first) & (STEADY * larger < known.typical)
    if is_steady.any():
        known.note_sizes(
            *[np.where(is_steady, larger, each) for each in (known.typical, known.usual)]
        )
    return bool(is_steady.any())
