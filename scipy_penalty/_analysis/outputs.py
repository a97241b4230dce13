"""The functions of one problem, as the constraints of another."""

from typing import Any

import numpy as np

from .._compat import vstack
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array


class Outputs:
    """A problem's objective and rows as one constraint of another."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._latest: Sample | None = None

    def sample(self, x: Array) -> Sample:
        if self._latest is None or not np.array_equal(x, self._latest.x):
            self._latest = self._problem.evaluate(x.copy())
        return self._latest

    def jacobian(self, x: Array) -> Any:
        sample = self.sample(x)
        if sample.gradient is None:
            self._problem.differentiate(sample)
        return (
            vstack([sample.gradient[None], sample.jacobian])
            if self._problem.is_sparse
            else sample.slopes
        )
