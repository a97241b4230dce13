"""The form in which the benchmarks hold a problem, whichever solver it is posed to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse


class Matrix:
    """A matrix-valued function with a fixed pattern, whose `values` come in CSR order."""

    def __init__(self, pattern, values):
        self.values, self.shape = values, pattern.shape
        self.cols, self.indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
        self.rows = np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.indptr))

    @classmethod
    def from_triplets(cls, rows, cols, shape, values):
        """Build one from distinct positions, and a function that lists values in their order."""
        rows, cols = np.concatenate(rows), np.concatenate(cols)
        numbered = sparse.csr_array((np.arange(1, rows.size + 1), (rows, cols)), shape=shape)
        order = numbered.data - 1
        return cls(numbered, lambda *args: np.concatenate(values(*args))[order])

    def dense(self, *args):
        out = np.zeros(self.shape)
        out[self.rows, self.cols] = self.values(*args)
        return out

    def csr(self, *args):
        parts = self.values(*args), self.cols.copy(), self.indptr.copy()
        return sparse.csr_array(parts, shape=self.shape)


@dataclass
class Model:
    """Minimise f(x) subject to cl <= c(x) <= cu and lb <= x <= ub.

    g is the gradient of f, J the Jacobian of c, Hf the Hessian of f and Hc(x, y) that of y @ c.
    """

    x0: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    cl: np.ndarray
    cu: np.ndarray
    f: Callable
    g: Callable
    c: Callable
    J: Matrix
    Hf: Matrix
    Hc: Matrix

    @property
    def n(self):
        return self.x0.size

    @property
    def m(self):
        return self.cl.size
