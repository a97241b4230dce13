"""Minimise a dense model with a piecewise quadratic penalty exactly, by finding its active set."""

from ..._kernels import kernels
from ..._types import Array
from ..model import Penalty, Step
from .kernel_solver import KernelSolver


class ActiveSetSolver(KernelSolver):
    """A `ModelSolver` for dense models with ``mu = 0`` and no cap on the multipliers."""

    def __init__(self, lower: Array, upper: Array, floor: Array) -> None:
        self._kernel = kernels.ActiveSet(lower, upper, floor)

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        shift = max(damping, self._least_shift)
        found = self._kernel.minimise(penalty.centre, penalty.delta, shift, self._convex)
        return None if found is None else Step(*found)

    def advance(self, alpha: float) -> None:
        """The face is all that carries over, and it is kept whole."""
