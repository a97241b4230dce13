"""The sequential unconstrained minimisation technique, with either barrier."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ..._compat import nnls
from ..._types import Array, Mask
from ..extrapolation import Path
from ..form import Form, Point
from ..interior import BARRIERS, Barrier, backtrack
from ..merit import Terms
from ..run import Run
from .schedule import Schedule

BISECTIONS = 20  # place a boundary within a millionth of the step that crossed it
NEAR_CROSSING = 0.9  # of the way to a boundary: where example E4 of the thesis weighs a new row
TOKEN_WEIGHT = 1e-2  # times r, for a crossed row that the formula gives no positive weight
NEGLIGIBLE = 1e-10  # a row's share of the gradient that is only rounding in a least-squares fit
FIT_STEPS = 30  # for each row; the 3 that `nnls` allows by default can run out


class _Crossing(Exception):
    """A trial point broke a row that has no weight yet."""

    def __init__(self, x: Array) -> None:
        self.x = x


@dataclass(frozen=True, kw_only=True)
class LogBarrier(Schedule):
    """SUMT: minimise ``U = f + r * sum(weights * B(g))`` for falling r, and extrapolate.

    The thesis extrapolates in the square root of r with the log barrier, which makes the estimate
    worse than the last minimiser; that exponent belongs to the inverse barrier. Its stopping
    test, on U's gradient at the estimate, is undefined at a solution on the boundary, so the
    common test takes its place.
    """

    barrier: ClassVar[Barrier] = BARRIERS["log"]

    extrapolation: int = 2
    exponent: float | str = "auto"
    weights: Array | str = "equal"

    def solve(self, run: Run) -> str | None:
        point, barrier = run.start, self.barrier
        weights = self._first_weights(point)
        r = self.first_r(barrier, weights, point)
        if isinstance(self.exponent, str):
            path = Path(self.extrapolation, self.reduction, barrier.exponent, adapts=True)
        else:
            path = Path(self.extrapolation, self.reduction, self.exponent)
        while True:
            try:
                minimum = run.minimise(partial(self._merit, r * weights), point, path.next())
            except _Crossing as crossing:
                point, row = _before_crossing(run.form, point, crossing.x, weights == 0)
                weights[row] = self._balancing_weight(r * weights, point, row) / r or TOKEN_WEIGHT
                path.clear()
                continue
            point = minimum.point
            path.add(point.x)
            limit, gap = path.limit(), float(minimum.multipliers @ point.g)
            if run.ends_with(
                minimum, limit, r=r, weights=r * weights, gap=gap, limit=limit,
                exponent=path.exponent,
            ):  # fmt: skip
                return None
            if self.is_last(r):
                return self.reason
            r *= self.reduction

    def _merit(self, weights: Array, point: Point) -> Terms:
        is_broken = point.g <= 0
        if is_broken.any() and not weights[is_broken].any():
            raise _Crossing(point.x)
        return self.barrier.merit(weights, point)

    def _first_weights(self, start: Point) -> Array:
        """Return the weights that r multiplies.

        Least-squares weights make U as nearly stationary at the start as it can be. The printed
        formula for them holds only for orthogonal gradients, so this solves the problem itself.
        """
        count = start.g.size
        if not isinstance(self.weights, str):
            if self.weights.size != count:
                raise ValueError(
                    f"`weights` has {self.weights.size} entries, but the constraints and bounds "
                    f"have {count} finite limits."
                )
            return self.weights.copy()
        if self.weights != "least-squares" or not count:
            return np.full(count, float(self.weights == "equal"))
        gradient = start.sample.gradient
        multipliers = nnls(start.jacobian.T, gradient, maxiter=FIT_STEPS * count)[0]
        shares = multipliers * np.linalg.norm(start.jacobian, axis=1)
        multipliers[shares <= NEGLIGIBLE * np.linalg.norm(gradient)] = 0.0
        return multipliers / self.barrier(start.g, 1.0)[1]

    def _balancing_weight(self, weights: Array, point: Point, row: int) -> float:
        """Return the weight with which a row cancels U's gradient along its own, or else 0."""
        normal = point.jacobian[row]
        multiplier = self.barrier.merit(weights, point).gradient(point) @ normal / (normal @ normal)
        return float(multiplier / self.barrier(point.g, 1.0)[1][row]) if multiplier > 0 else 0.0


@dataclass(frozen=True, kw_only=True)
class InverseBarrier(LogBarrier):
    """SUMT with Carroll's barrier, 1 / g. Its weight is r, where the thesis also writes r²."""

    barrier: ClassVar[Barrier] = BARRIERS["inverse"]


def _before_crossing(form: Form, start: Point, end: Array, is_bare: Mask) -> tuple[Point, int]:
    """Return an interior point short of where the way to `end` breaks a bare row, and the row."""
    move, inside, outside, beyond = end - start.x, 0.0, 1.0, form.evaluate(end)
    for _ in range(BISECTIONS):
        share = (inside + outside) / 2
        point = form.evaluate(start.x + share * move)
        if (point.g[is_bare] <= 0).any():
            outside, beyond = share, point
        else:
            inside = share
    row = int((is_bare & (beyond.g <= 0)).argmax())
    return backtrack(form, start, NEAR_CROSSING * inside * move, np.inf) or start, row
