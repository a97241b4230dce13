"""Minimise a dense model with a piecewise quadratic penalty exactly, by finding its active set."""

from ..._kernels import kernels
from ..._kernels.shifts import LEAST_SHIFT
from ..._types import Array
from ..model import Penalty, Step
from ..scaling import Point


class ActiveSetSolver:
    """A `ModelSolver` for dense models with ``mu = 0`` and no cap on the multipliers."""

    def __init__(self, lower: Array, upper: Array, floor: Array) -> None:
        self._kernel = kernels.ActiveSet(lower, upper, floor)

    @property
    def shift(self) -> float:
        return self._kernel.shift

    def load(self, point: Point, hessian: Array, convex: bool) -> None:
        self._convex, self._least_shift = convex, 0.0 if convex else LEAST_SHIFT / point.size
        self._kernel.load(point.x, point.gradient, point.rows, point.jacobian, hessian)

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        shift = damping if damping > self._least_shift else self._least_shift
        found = self._kernel.minimise(penalty.centre, penalty.delta, shift, self._convex)
        return None if found is None else Step(*found)

    def correction(self, error: Array) -> Array:
        return self._kernel.correction(error)

    def advance(self, share: float) -> None:
        """The face is all that carries over, and it is kept whole."""
