"""What the model solvers share that leave their arithmetic to a kernel."""

from typing import Any

from ..._kernels.shifts import LEAST_SHIFT
from ..._types import Array
from ..scaling import Point


class KernelSolver:
    """All of a `ModelSolver` but `minimise` and `advance`."""

    _kernel: Any

    @property
    def shift(self) -> float:
        return self._kernel.shift

    def load(self, point: Point, hessian: Any, convex: bool) -> None:
        self._convex, self._least_shift = convex, 0.0 if convex else LEAST_SHIFT / point.size
        self._kernel.load(point.x, point.gradient, point.rows, point.jacobian, hessian)

    def correction(self, error: Array) -> Array:
        return self._kernel.correction(error)
