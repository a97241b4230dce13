"""The Lagrangian's quadratic model in the tangent space, built from one line after another.

A line whose curvature the earlier ones mostly explain is made conjugate to them and measured again.
So the model is as accurate along a flat valley as across it, however collinear the variables are.
"""

import numpy as np
from scipy.linalg.lapack import dgesv, dposv, dpotrf, dsyev

from .._linalg.arrays import dot
from .._types import Array, Mask
from .lines import LEAST_RESPONSE, LONGEST, RETREAT, Lagrangian, Line

CANCELLED = 0.1  # of its terms: a conjugate line's curvature that must be measured afresh
RESOLVED = 1e-3  # of the wanted response: such a curvature is known no better than this
CONJUGATIONS = 4  # of one line; each gains about four digits of conditioning
LEAST_CURVATURE = 1e-2  # of the wanted response: what is assumed of a flatter direction
NEARER = 0.3  # of a line's length: where a V and a parabola differ by a factor of three
MAX_LENGTH_RATIO = 1e7  # of a line in several variables, to the shortest
MIN_VALLEY_REACH = 100.0  # times the variables' scales, whatever that ratio


class ReducedModel:
    """``slopes @ z + z @ hessian @ z / 2``, for the move ``z @ moves`` from a sample.

    Attributes
    ----------
    wanted : float
        About how much the Lagrangian responds to each move.
    is_cramped : bool
        Whether a line seems flat only because the bounds have left it no room.
    """

    def __init__(self, lagrangian: Lagrangian, wanted: float) -> None:
        self.lagrangian, self.wanted = lagrangian, wanted
        self.clear()

    def clear(self) -> None:
        """Forget every line."""
        self.lines: list[Line] = []
        self.hessian, self.is_cramped = np.zeros((0, 0)), False

    @property
    def moves(self) -> Array:
        return np.array([line.move for line in self.lines]).reshape(-1, self.lagrangian.scales.size)

    @property
    def slopes(self) -> Array:
        return np.array([line.slope for line in self.lines])

    def extend(self, move: Array, is_last: bool, couples_if_flat: bool = False) -> None:
        """Measure one more direction, beginning with this length. The last needs no gradient."""
        line = self._line(move, is_last)
        couplings = self._couplings(line, couples_if_flat)
        for _ in range(CONJUGATIONS if self.lines else 0):
            weights = self.explaining(couplings)
            left = line.curvature - dot(weights, couplings)
            terms = abs(line.curvature) + dot(weights**2, self.hessian.diagonal())
            is_concave = line.curvature < -LEAST_RESPONSE * self.wanted
            if left > CANCELLED * terms or is_concave or not weights.any():
                break
            stretch = (self.wanted / max(abs(left), RESOLVED * self.wanted)) ** 0.5
            move = stretch * (line.move - weights.dot(self.moves))
            conjugate = self._line(move, is_last)
            if not conjugate.move.any():
                break
            line, couplings = conjugate, self._couplings(conjugate)
        self._append(line, couplings)

    def _line(self, move: Array, is_last: bool) -> Line:
        """Far along a level valley, a line would show only the error of its own direction."""
        lagrangian, most = self.lagrangian, LONGEST
        if self.lines and np.count_nonzero(move) > 1:
            shortest = min(lagrangian.length(line.move) or np.inf for line in self.lines)
            most = min(max(MAX_LENGTH_RATIO * shortest, MIN_VALLEY_REACH), most)
        line = lagrangian.line(move, self.wanted, not is_last, most)
        self.is_cramped |= line.is_flat and lagrangian.is_cramped(move)
        return line

    def at_length(self, t: float) -> "ReducedModel":
        """Return the model that the same moves show when they are this many times as long."""
        model = ReducedModel(self.lagrangian, t**2 * self.wanted)
        for first in self.lines:
            line = self.lagrangian.line_at(t * first.move) if first.move.any() else first
            model._append(line, model._couplings(line))
        return model

    def _append(self, line: Line, couplings: Array) -> None:
        self.lines.append(line)
        earlier, self.hessian = self.hessian, np.empty((len(self.lines),) * 2)
        self.hessian[:-1, :-1], self.hessian[-1, -1] = earlier, line.curvature
        self.hessian[-1, :-1] = self.hessian[:-1, -1] = couplings

    def step_across(self, index: int, gradient: Array) -> Array:
        """Return Newton's step for a gradient, along all the curved lines but one."""
        others = np.arange(len(self.lines)) != index
        return -self.explaining(self.moves.dot(gradient), others).dot(self.moves)

    def explaining(self, slopes: Array, among: Mask | bool = True) -> Array:
        """Return the multiples of the curved moves whose changes of gradient have these slopes."""
        weights, is_curved = np.zeros(slopes.size), self._are_curved() & among
        if np.count_nonzero(is_curved):
            *_, found, is_singular = dgesv(self.hessian[is_curved][:, is_curved], slopes[is_curved])
            weights[is_curved] = 0.0 if is_singular else found
        return weights

    def whitened(self, least: float) -> tuple[Array, Array]:
        """Return moves in which the model is ``slopes @ z + z @ z / 2``, and those slopes.

        Curvature counts by its magnitude, and as at `least` this much of the wanted response.
        """
        mixtures = self.mixtures(least)
        return mixtures.dot(self.moves), mixtures.dot(self.slopes)

    def mixtures(self, least: float) -> Array:
        """Return the multiples of the measured moves that make up each `whitened` one."""
        curvatures, vectors, _ = dsyev(self.hessian)
        return (vectors / np.sqrt(np.maximum(np.abs(curvatures), least * self.wanted))).T

    def negative_curvature(self) -> Array | None:
        """Return a move of plainly negative curvature, if there is one."""
        curvatures, mixtures, _ = dsyev(self.hessian)
        is_plain = curvatures[0] < -LEAST_RESPONSE * self.wanted / 2
        return mixtures[:, 0].dot(self.moves) if is_plain else None

    def is_convex(self) -> bool:
        """Return whether every line had room to show its curvature, and no mixture bends down."""
        are_resolved = all(line.is_resolved for line in self.lines)
        return not self.lines or (are_resolved and self.negative_curvature() is None)

    def is_smooth(self) -> bool:
        """Return whether one more value on each curved line lies on its parabola, not on a V."""
        for line, is_curved in zip(self.lines, self._are_curved(), strict=True):
            on_a_v = NEARER * line.rise()
            halfway = (line.rise(NEARER) + on_a_v) / 2
            is_open = is_curved and not line.is_foreseen
            if is_open and not self.lagrangian.rise(NEARER * line.move) < halfway:
                return False
        return True

    def full_hessian(self) -> Array | None:
        """Return a positive definite Hessian in x with the measured curvature, if there is any."""
        is_curved, scales = self._are_curved(), self.lagrangian.scales
        if not is_curved.any():
            return None
        moves, block = self.moves[is_curved] / scales, self.hessian[is_curved][:, is_curved]
        lengths = np.linalg.norm(moves, axis=1)
        inverse = np.linalg.pinv(moves / lengths[:, None]) / lengths
        curvatures, mixtures, _ = dsyev(block)
        roots = np.sqrt(np.maximum(curvatures, LEAST_CURVATURE * self.wanted))
        factor, unmeasured = inverse.dot(mixtures) * roots, np.eye(scales.size) - inverse.dot(moves)
        hessian = factor.dot(factor.T) + np.median(block.diagonal() / lengths**2) * unmeasured
        return (hessian + hessian.T) / 2 / np.outer(scales, scales)

    def corrected(self, estimate: Array) -> Array:
        """Return an estimate of the Hessian with the measured curvature along the lines.

        That is the block BFGS update, so it stays positive definite if the measured block is.
        """
        is_curved = self._are_curved()
        moves, measured = self.moves[is_curved], self.hessian[is_curved][:, is_curved]
        if not is_curved.any() or dpotrf(measured)[1]:
            return estimate
        bent = moves.dot(estimate)
        assumed = bent.dot(moves.T)
        _, duals, is_singular = dposv(assumed, bent)
        return estimate if is_singular else estimate + duals.T.dot(measured - assumed).dot(duals)

    def _are_curved(self) -> Mask:
        return self.hessian.diagonal() > LEAST_RESPONSE * self.wanted

    def _couplings(self, line: Line, couples_if_flat: bool = False) -> Array:
        """Return the mixed second derivatives of a new line with the earlier ones."""
        couplings, lagrangian = np.zeros(len(self.lines)), self.lagrangian
        for index, other in enumerate(self.lines):
            if other.gradient_change is not None:
                couplings[index] = dot(other.gradient_change, line.move)
            elif line.gradient_change is not None:
                couplings[index] = dot(line.gradient_change, other.move)
            elif not other.is_flat and (couples_if_flat or not line.is_flat):
                t = min(lagrangian.room(both := line.move + other.move), 1.0)
                if t > RETREAT:
                    rise = lagrangian.rise(t * both)
                    couplings[index] = (rise - line.rise(t) - other.rise(t)) / t**2
        return np.where(np.isfinite(couplings), couplings, 0.0)
