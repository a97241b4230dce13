"""The quadratic program of a step among cuts.

    minimise  t + d @ B @ d / 2,   lower <= x + d <= upper,

where the level t lies above each cut of the objective, and each cut of a row meets its limit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from ..._kernels import kernels
from ..._types import Array, Indices, Mask
from ..scaling import Point, ScaledProblem
from .bundle import Cuts

LEAST_DELTA = 1e-13  # keeps dependent rows solvable
LEVEL_CURVATURE = 1e-2  # over the longest possible fall: t needs some, and this little goes unseen
LEAST_FALL = 1e-30
SLACK = 1e-9  # beyond this, an equality is not held by its cuts
INACCURATE = 1e-7  # a solution that breaks a hard cut by more has been lost in rounding
BROKEN = 1e-12  # a cut that the step breaks by more joins the program
BATCH = 40  # cuts that join at once, if they are broken or hold by less than the worst break
FIRST_CUTS = 2  # for each variable: those that were last in use, which every program begins with
NEAR = 1e-3  # a bound or a smooth row with less room than this is likely to hold the step


@dataclass(frozen=True, slots=True)
class CutStep:
    """A minimiser of the program, with the combination of cuts that holds it."""

    direction: Array
    fall: float  # of the objective's model
    rows: Array  # the least of each row's cuts at the end of the step
    multipliers: Array
    held: Cuts
    weights: Array  # of the held cuts; they add up to 1 for each margin
    curvature: float  # d @ B @ d

    @property
    def is_among_pieces(self) -> bool:
        """Whether any cut but the current point's own holds the step."""
        return bool(self.held.tangents.any())


class CuttingPlanes:
    """Solves the programs at one point."""

    def __init__(
        self, scaled: ScaledProblem, point: Point, normals: Array, cuts: Cuts, senses: Array
    ) -> None:
        """`normals` are the point's own, and `senses` the signs with which margins have cuts."""
        self._scaled, self._point, self._normals, self._senses = scaled, point, normals, senses
        self._cuts = cuts
        self._is_equality = np.append(False, scaled.is_equality)
        n = point.x.size
        below, above = np.isfinite(scaled.lower), np.isfinite(scaled.upper)
        self._walls = np.concatenate([np.eye(n)[below], -np.eye(n)[above]])
        self._rooms = np.concatenate(
            [(point.x - scaled.lower)[below], (scaled.upper - point.x)[above]]
        )
        self._is_near = self._rooms < NEAR  # the others join when a step breaks them

    def minimise(self, hessian: Array, delta: float, shift: Array) -> CutStep | None:
        """Solve with the rows moved by `shift`, and soft by `delta`.

        A kinked equality is first taken as the inequality that its kinks can hold. If that is
        slack, the solution lies on no kink of it, and its own tangent serves.
        """
        shifts = np.append(0.0, shift)
        has_cuts = np.zeros(shifts.size, dtype=bool)
        has_cuts[self._cuts.owners] = True
        while True:
            step = self._with_cuts(hessian, delta, shifts, has_cuts)
            if step is None:
                return None
            is_slack = (
                self._is_equality & has_cuts & (self._senses * np.append(0.0, step.rows) > SLACK)
            )
            if not is_slack.any():
                return step
            has_cuts &= ~is_slack

    def _with_cuts(
        self, hessian: Array, delta: float, shifts: Array, has_cuts: Mask
    ) -> CutStep | None:
        """Add the cuts that the step breaks until there are none."""
        plain, usable = (~has_cuts).nonzero()[0], has_cuts[self._cuts.owners].nonzero()[0]
        senses, margins = np.where(has_cuts, self._senses, 1.0), np.append(0.0, self._point.rows)
        idle = np.where(margins[plain] < NEAR, 0, 1)
        cuts = Cuts(plain, 0 * plain, self._normals[plain], np.zeros(plain.size), idle)
        cuts += self._cuts[usable]
        values = (senses * margins)[cuts.owners] + cuts.gaps
        if shifts.any():
            values += (senses * shifts)[cuts.owners] * cuts.strengths(margins.size)
        is_equality = (self._is_equality & ~has_cuts)[cuts.owners]
        is_in = cuts.tangents == 0
        is_in[cuts.idle.argsort(kind="stable")[: FIRST_CUTS * len(hessian)]] = True
        yielding = 1 + has_cuts[1:].nonzero()[0] if delta else plain[:0]
        is_soft = (cuts.owners > 0) & (cuts.tangents == 0) & ~(has_cuts[cuts.owners] & (delta > 0))
        guess = cuts.idle == 0
        while True:
            chosen = is_in.nonzero()[0]
            order = cuts.owners[chosen] == 0, ~is_soft[chosen], ~is_equality[chosen]
            chosen = chosen[np.lexsort(order)]
            counts = int(np.count_nonzero(is_equality)), int(np.count_nonzero(is_soft & is_in))
            found = self._solve(
                hessian, delta, cuts[chosen], values[chosen], counts, yielding, guess[chosen]
            )
            if found is None:
                return None
            direction, weights = found
            guess[chosen] = weights != 0
            ends = values + cuts.normals.dot(direction)
            least = np.full(margins.size, np.inf)
            np.minimum.at(least, cuts.owners[chosen], ends[chosen])
            floors = np.append(least[0], np.minimum(least[1:], 0.0))  # the level, and the limits
            breaks = np.where(is_in, 0.0, floors[cuts.owners] - ends)
            is_outside = ~self._is_near & (self._rooms + self._walls.dot(direction) < 0)
            if breaks.max() <= BROKEN and not is_outside.any():
                break
            worst = np.argsort(-breaks)[:BATCH]
            is_in[worst[breaks[worst] > -breaks.max()]] = True
            self._is_near |= is_outside
        np.minimum.at(least, cuts.owners, ends)
        totals = np.bincount(cuts.owners[chosen], weights, margins.size)
        held = weights != 0
        owners = cuts.owners[chosen][held]
        curvature = float(direction @ hessian @ direction)
        return CutStep(
            direction, float(least[0]), (senses * least)[1:], (senses * totals)[1:] / totals[0],
            cuts[chosen[held]], weights[held] / totals[owners], curvature,
        )  # fmt: skip

    def _solve(
        self,
        hessian: Array,
        delta: float,
        cuts: Cuts,
        values: Array,
        counts: tuple[int, int],
        yielding: Indices,
        guess: Mask,
    ) -> tuple[Array, Array] | None:
        """Return d and the cuts' multipliers.

        The equalities come first, then the other soft cuts, as counted; the objective's come last.
        The cuts of each `yielding` row share one slack, since only the worst is its violation.
        """
        factor, is_indefinite = dpotrf(hessian, 1, 1)
        if is_indefinite:
            return None
        n, count = len(factor), values.size
        of_objective = cuts.owners == 0
        rows = count - int(np.count_nonzero(of_objective))
        normals, gradient = np.concatenate([cuts.normals, self._walls[self._is_near]]), np.zeros(n)
        values = np.concatenate([values, self._rooms[self._is_near]])
        guess = np.concatenate([guess, self._rooms[self._is_near] < NEAR])
        if yielding.size:
            slacks = np.zeros((values.size, yielding.size))
            slacks[:count] = cuts.owners[:, None] == yielding
            normals, gradient = np.hstack([normals, slacks]), np.pad(gradient, (0, yielding.size))
            factor = block_diag(factor, np.eye(yielding.size) / delta**0.5)
        if count - rows == 1:  # so it needs no level
            gradient, kept = -normals[rows], np.arange(values.size) != rows
            normals, values, guess = normals[kept], values[kept], guess[kept]
        else:
            newton = dtrsv(factor, normals[rows], lower=1)
            bend = LEVEL_CURVATURE / (newton.dot(newton) + self._point.violation + LEAST_FALL)
            factor = np.pad(factor, (0, 1))
            factor[-1, -1], gradient = bend**0.5, np.append(gradient, 1.0)
            level = np.zeros(values.size)
            level[rows:count] = 1.0
            normals = np.column_stack([normals, level])
        give = max(delta, LEAST_DELTA) ** 0.5
        found = kernels.least_distance(factor, gradient, normals, values, give, *counts, guess)
        hard = slice(counts[1], None)
        if found is None or (values[hard] + normals[hard].dot(found[0]) < -INACCURATE).any():
            return None
        weights = np.append(found[1][:rows], 1.0) if count - rows == 1 else found[1][:count]
        return (found[0][:n], weights) if weights[rows:].sum() > 0 else None
