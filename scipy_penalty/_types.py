"""Type aliases and machine constants."""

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
