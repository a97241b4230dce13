"""Rows and bounds in one form: linear inequalities in a move from a point."""

from dataclasses import dataclass

import numpy as np

from ..._compat import identity, vstack
from ..._linalg.arrays import rescaled, row_maxima
from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._types import Array, Indices, Mask, Matrix


@dataclass(frozen=True, slots=True)
class Limits:
    """``slacks + normals @ move >= 0`` for each finite limit; an equality has two.

    Attributes
    ----------
    slopes : ndarray
        The largest magnitude in each normal.
    origins : ndarray
        The row that each limit belongs to. The bounds of x[j] count as row ``m + j``.
    signs : ndarray
        1 for a lower limit and -1 for an upper one.
    """

    normals: Matrix
    slopes: Array
    slacks: Array
    origins: Indices
    signs: Array
    is_equality: Mask


def linearised_limits(problem: Problem, sample: Sample) -> Limits:
    """Return the limits at a differentiated sample, for a move relative to the variables' sizes."""
    lower = np.concatenate([problem.row_lower, problem.lower])
    upper = np.concatenate([problem.row_upper, problem.upper])
    values = np.concatenate([sample.rows, sample.x])
    gradients = vstack([sample.jacobian, identity(sample.x.size)])
    sides, origins = np.isfinite([lower, upper]).nonzero()
    signs = np.where(sides, -1.0, 1.0)
    slacks = np.array([values - lower, upper - values])[sides, origins]
    normals = rescaled(gradients[origins], signs, problem.scales(sample.x))
    slopes = row_maxima(normals, np.ones(sample.x.size))
    return Limits(normals, slopes, slacks, origins, signs, (lower == upper)[origins])
