"""Type aliases, machine constants, and the exceptions that never leave the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer[Any]]
Matrix: TypeAlias = Any  # a 2-D ndarray or a scipy.sparse.csr_array

EPSILON = float(np.finfo(float).eps)
ROUNDING = 1e-13  # of a sum, relative to its terms: a few hundred units in the last place
TINY = 1e-300  # a floor for divisors


class BudgetSpent(Exception):
    """Ends a solve from inside a step. Its text, if any, is added to the result's message."""


class OutOfEvaluations(BudgetSpent):
    """The next calls would overrun `maxfev`."""


class OutOfTime(BudgetSpent):
    """`maxtime` has passed, or the next piece of work would overrun it."""
