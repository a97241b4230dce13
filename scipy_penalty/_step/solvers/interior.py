"""Minimise a model with a smooth penalty, by primal-dual Newton steps."""

from typing import Any

import numpy as np

from ..._kernels import kernels
from ..._linalg.punctual import Punctual
from ..._linalg.sparse_kkt import SparseKKT
from ..._problem.problem import Problem
from ..model import Penalty, Step
from ..scaling import ScaledProblem
from .kernel_solver import KernelSolver


class InteriorSolver(KernelSolver):
    """A `ModelSolver` for any penalty with ``mu > 0``, dense or sparse."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self._kernel = kernels.Interior(scaled.lower, scaled.upper, _newton_matrix(scaled.problem))

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        found = self._kernel.minimise(penalty, max(damping, self._least_shift), radius)
        return None if found is None else Step(*found)

    def advance(self, alpha: float) -> None:
        self._kernel.advance(alpha)


def _newton_matrix(problem: Problem) -> Any:
    def seconds_left() -> float:
        return problem.budget.seconds_left

    kkt = SparseKKT(seconds_left) if problem.is_sparse else kernels.DenseKKT()
    return Punctual(kkt, seconds_left) if seconds_left() < np.inf else kkt
