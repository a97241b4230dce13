"""Curvature among kinks: BFGS on pairs of points that lie on the same pieces, and a damping."""

import numpy as np

from ..._compat import vecdot
from ..._kernels import kernels
from ..._linalg.arrays import all_finite, largest
from ..._types import TINY, Array, Indices, Mask
from .bundle import Bundle, Stack, Tangent
from .cutting_planes import CutStep

FIRST_CURVATURE = 10.0
INHERITED = 1.0, 1e3  # the eigenvalues left to an estimate that steps across kinks have blown up
LEAST_CURVATURE = 1e-4  # to which linear pieces may lower it
EVEN = 0.6, 0.98  # the least ratio of two tangents' errors on one piece: far apart, and close
SHARPEST = 30.0  # the most curvature within one piece, relative to its slope
STRAIGHT = 1e-6  # a relative change of a gradient that is only its error
SHORTEST_SECANT, SHORTEST_DIFFERENCED = 1e-9, 1e-5
LEAST_EASING = 1e-2


class PieceCurvature:
    """``easing * (B + damping * I)``, where the two factors control the length of the step.

    Any two points show the smooth margins' part of B, and only some the kinked ones'. One estimate
    for both would be told two curvatures for one direction, and grow ill-conditioned.
    """

    def __init__(self, size: int, inherited: Array | None, is_differenced: bool) -> None:
        if inherited is None or not all_finite(inherited):
            inherited = FIRST_CURVATURE * np.eye(size)
        elif largest(inherited.ravel()) > INHERITED[1]:
            values, vectors = np.linalg.eigh(inherited)
            inherited = (vectors * values.clip(*INHERITED)).dot(vectors.T)
        self._smooth, self._kinked = (kernels.Bfgs(inherited / 2, False) for _ in range(2))
        self._identity = np.eye(size)
        self._shortest = SHORTEST_DIFFERENCED if is_differenced else SHORTEST_SECANT
        self._damping, self._easing = 0.0, 1.0

    @property
    def estimate(self) -> Array:
        return self._smooth.matrix + self._kinked.matrix

    @property
    def hessian(self) -> Array:
        return self._easing * (self.estimate + self._damping * self._identity)

    def shorten(self, step: CutStep | None, factor: float) -> None:
        """Make steps like this one shorter by about a factor."""
        if self._easing < 1:
            self._easing = min(factor * self._easing, 1.0)
            return
        along = LEAST_CURVATURE
        if step is not None:
            along = step.curvature / (step.direction.dot(step.direction) + TINY)
        self._damping = max(factor * self._damping, self._damping + (factor - 1) * along)

    def undamp(self, factor: float) -> None:
        self._damping /= factor

    def release(self, easing: float) -> None:
        self._damping, self._easing = 0.0, easing

    def ease(self) -> None:
        """Reach farther than the curvature would, for the cuts that a small residual needs."""
        self._easing = max(self._easing / 2, LEAST_EASING)

    def update(self, bundle: Bundle, new: Tangent, step: CutStep, has_cuts: Mask) -> None:
        """Learn from the nearest tangent on the same pieces, or else from the current one."""
        weights = np.append(1.0, step.multipliers)
        kinked, smooth = (has_cuts & (weights != 0)).nonzero()[0], weights * ~has_cuts
        stack = bundle.stack(kinked)
        moves = new.point.x - stack.points
        lengths = np.linalg.norm(moves, axis=1)
        is_same = _on_same_pieces(stack, new, moves, kinked) & (lengths > self._shortest)
        index = int(np.argmin(np.where(is_same, lengths, np.inf)))  # 0 if there is none
        if not lengths[index] > self._shortest:
            return
        move, turns = moves[index], bundle.tangents[index].normals - new.normals
        least = STRAIGHT * largest(np.abs(weights).dot(np.abs(new.normals)))
        _learn(self._smooth, move, smooth.dot(turns), least)
        if is_same[index]:
            change = (weights - smooth).dot(turns)
            if largest(change) > least:
                # It is one of several pieces that hold the step; the others bend as assumed so far.
                pieces = np.bincount(step.held.owners, minlength=weights.size)[kinked].max()
                change += (1 - 1 / max(pieces, 1)) * (self._kinked.matrix.dot(move) - change)
            _learn(self._kinked, move, change, least)


def _learn(bfgs: kernels.Bfgs, move: Array, change: Array, least: float) -> None:
    if largest(change) > least:
        bfgs.update(move, change)
    elif largest(bfgs.matrix.ravel()) > LEAST_CURVATURE:
        bfgs.update(move, 0 * change)


def _on_same_pieces(stack: Stack, new: Tangent, moves: Array, kinked: Indices) -> Mask:
    """Return the tangents from which every kinked margin looks like a parabola on the way."""
    rises = new.margins[kinked] - stack.margins
    normals, own = stack.normals, new.normals[kinked]
    here, there = np.abs(vecdot(normals, moves[:, None]) - rises), np.abs(rises - moves @ own.T)
    turns, slopes = np.linalg.norm(normals - own, axis=2), np.linalg.norm(own, axis=1)
    lengths = np.linalg.norm(moves, axis=1)[:, None]
    is_gentle = turns < SHARPEST * lengths * (slopes + 1)
    is_even = np.minimum(here, there) > np.clip(1 - 3 * lengths, *EVEN) * np.maximum(here, there)
    return np.asarray(((is_even & is_gentle) | (turns <= STRAIGHT * slopes)).all(axis=1))
