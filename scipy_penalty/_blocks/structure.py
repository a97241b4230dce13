"""Find by probing how the coupling constraints tie the blocks together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._problem.evaluation.function import Function
from .._problem.points import differentiated, nearby_move
from .._problem.problem import Constraint, Problem
from .._types import Array, Indices, Mask, Matrix

PROBES = (0.1, 1e-3)  # relative moves; the shorter serves where the longer leaves the domain
ADDITIVE = 1e-11  # a mixed difference below this share of a row's terms is rounding


@dataclass(frozen=True)
class Structure:
    """What is known of each coupling row.

    Attributes
    ----------
    pattern : csr_array of bool
        The variables on which each row has been seen to depend.
    is_entangled : ndarray of bool
        Whether a row is more than a sum of one term a block, as ``x[0] * x[1]`` is.
    is_linear : ndarray of bool
        Whether it was given as a matrix.
    """

    pattern: Matrix
    is_entangled: Mask
    is_linear: Mask


def constraints_only(constraints: list[Constraint], lower: Array, upper: Array) -> Problem:
    """Return a problem that evaluates and differentiates these constraints and nothing else."""
    return Problem(Function.zero(lower.size), constraints, lower, upper)


def pattern_of(jacobian: Matrix) -> Matrix:
    """Return where a Jacobian is not zero. An entry that is NaN counts."""
    return sparse.csr_array(jacobian != 0)


def probe_structure(coupling: Problem, x: Array, labels: Indices) -> Structure:
    """Return the structure near x, where `labels` gives each variable's block.

    It looks beside x, since many a derivative vanishes at a start that is all zeros.
    """
    count = coupling.row_lower.size
    is_linear = coupling.per_row(lambda function: function.linear).astype(bool)
    for share in (*PROBES, 0.0):
        move = nearby_move(coupling, x, share * coupling.scales(x))
        if (far := differentiated(coupling, x + move)) is not None:
            terms = np.abs(far.rows) + abs(far.jacobian) @ np.abs(far.x)
            is_entangled = _mixed_differences(coupling, x, move, labels) > ADDITIVE * terms
            return Structure(pattern_of(far.jacobian), is_entangled, is_linear)
    unknown = sparse.csr_array((count, x.size), dtype=bool)
    return Structure(unknown, np.zeros(count, dtype=bool), is_linear)


def _mixed_differences(coupling: Problem, x: Array, move: Array, labels: Indices) -> Array:
    """Return by how much moving two sets of blocks at once differs from moving each alone.

    Any two blocks differ in some bit of their numbers, so one test a bit covers every pair.
    """

    def rows(share: Any) -> Array:
        return coupling.evaluate(x + share * move).rows

    both = rows(0.0) + rows(1.0)
    mixed: Array = np.zeros(both.size)
    for bit in range(int(labels.max()).bit_length()):
        side = (labels >> bit) % 2.0
        mixed = np.fmax(mixed, np.abs(both - rows(side) - rows(1 - side)))
    return mixed
