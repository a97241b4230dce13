"""Three libraries' sparse LDLᵀ behind one interface. Each object serves one pattern."""

import os
import threading
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._compat import diagonal_array
from .._types import Array, Indices, OutOfTime
from .arrays import all_finite
from .fill import Cost, dense_rows
from .machine import threads

PLAIN_SPEED = 6e9  # work a second, one column at a time
PLAIN_BYTES = 40.0  # for each entry of a factor, which is copied whenever its pivots are read
NO_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
LEAST_DIAGONAL = 1e-12  # that scaling raises to 1
# Small pivots are usual, small blocks pay, and merging supernodes must keep the order.
SETTINGS = {"force_accept": True, "scalar_gate": 256, "amalgamation": "adjacency"}
DISSECTION = {"ordering": "metis", "nemin": 32}  # with wider supernodes, for long columns
WORTH_DISSECTING = 1e5  # work for each row, above which a slower and better order pays


class Factoriser(Protocol):
    def factorise(self, upper: Any) -> int:
        """Factorise from the upper triangle (CSC). Return the count of positive pivots, or -1."""

    def solve(self, rhs: Array) -> Array:
        """Return the solution for one right-hand side."""


class Library(Factoriser, Protocol):
    speed: float  # work a second on a fast machine, so that nothing is refused in error

    def peak_bytes(self, cost: Cost) -> float:
        """Return the most memory that a factorisation takes."""


def _positives(pivots: Array) -> int:
    usable = all_finite(pivots) and np.count_nonzero(pivots) == pivots.size
    return int(np.count_nonzero(pivots > 0)) if usable else -1


class Qdldl:
    """One column at a time, with no overhead: the fastest while columns are short."""

    speed = PLAIN_SPEED

    def __init__(self, qdldl: Any) -> None:
        self._make = qdldl.Solver
        self._solver: Any = None

    def peak_bytes(self, cost: Cost) -> float:
        return PLAIN_BYTES * cost.entries

    def factorise(self, upper: Any) -> int:
        if self._solver is None:  # from the identity, since a constructor that fails leaks
            unit, columns = (
                upper.copy(),
                np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr)),
            )
            unit.data = np.where(upper.indices == columns, 1.0, 0.0)
            self._solver = self._make(unit, upper=True)
        try:
            self._solver.update(upper, upper=True)
        except RuntimeError:  # a zero pivot
            return -1
        return _positives(self._solver.factors()[1])

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)


class Supernodal:
    """By rslab, which treats columns of like pattern as dense blocks, on several threads."""

    _first_process: int | None = None  # that used rslab, and so holds its pool of threads

    @classmethod
    def has_its_threads(cls) -> bool:
        """Return False in a child that was forked since, where rslab would wait for ever."""
        return cls._first_process in (None, os.getpid())

    def __init__(self, rslab: Any, upper: Any, seconds_left: Callable[[], float]) -> None:
        self._rslab, self._seconds_left, self._threads = rslab, seconds_left, threads()
        Supernodal._first_process = os.getpid()
        self.speed = 5e10 * self._threads
        numbered = sparse.csr_array((np.arange(1.0, upper.nnz + 1), upper.indices, upper.indptr))
        self._lower = numbered.tocsc()
        self._source = self._lower.data.astype(np.intp) - 1
        self._analysis, self.cost = self._analysed(ordering="amd")
        self._may_reorder = self.cost.work > WORTH_DISSECTING * upper.shape[0]
        self._factors: Any = None

    def peak_bytes(self, cost: Cost) -> float:
        return self._analysis.memory_plan()["peak_bytes"]

    def _analysed(self, **settings: Any) -> tuple[Any, Cost]:
        analysis = self._rslab.analyze(
            self._lower, "ldlt", threads=self._threads, **SETTINGS, **settings
        )
        return analysis, Cost(analysis.factor_nnz, analysis.estimate_memory()["factor_flops"])

    def factorise(self, upper: Any) -> int:
        if self._may_reorder:
            self._may_reorder, (analysis, cost) = False, self._analysed(**DISSECTION)
            if cost.entries < self.cost.entries:
                self._analysis, self.cost = analysis, cost
        self._factors = None  # or two would be held at once
        if not np.isfinite(upper.data).all():
            return -1
        # With a unit diagonal, a quasi-definite matrix has no pivot below 1. Scaled otherwise, some
        # of its 2 by 2 pivots look singular to rslab, which alters them and so the inertia.
        scaling = 1 / np.sqrt(np.maximum(np.abs(upper.diagonal()), LEAST_DIAGONAL))
        stop = self._rslab.Interrupt()
        alarm = threading.Timer(seconds := self._seconds_left(), stop.cancel)
        try:
            if seconds < threading.TIMEOUT_MAX:
                alarm.start()
            self._factors = self._analysis.factor(
                upper.data[self._source], scaling=scaling, interrupt=stop
            )
        except RuntimeError:
            if stop.is_set:
                raise OutOfTime(
                    f"A sparse factor of {self.cost.entries:.2g} entries was left unfinished."
                ) from None
            return -1
        finally:
            alarm.cancel()
        positive, _, zero = self._factors.inertia
        return -1 if zero or self._factors.n_perturbed else positive

    def solve(self, rhs: Array) -> Array:
        return self._factors.solve(rhs)


class SuperLU:
    """SciPy's own. It orders once, then factorises the permuted matrix as it stands."""

    speed = PLAIN_SPEED

    def __init__(self) -> None:
        self._matrix: Any = None

    def peak_bytes(self, cost: Cost) -> float:
        return PLAIN_BYTES * cost.entries

    def _analyse(self, upper: Any) -> None:
        numbered = sparse.csc_array((np.arange(1.0, upper.nnz + 1), upper.indices, upper.indptr))
        whole = (numbered + sparse.triu(numbered, 1).T).tocsc()
        self._order = _fill_reducing_order(whole)
        self._matrix = whole[self._order][:, self._order].tocsc()
        self._matrix.sort_indices()
        self._source = self._matrix.data.astype(np.intp) - 1

    def factorise(self, upper: Any) -> int:
        if self._matrix is None:
            self._analyse(upper)
        self._matrix.data = upper.data[self._source]
        try:
            self._factors = splu(self._matrix, "NATURAL", relax=1, panel_size=1, **NO_PIVOTING)
        except RuntimeError:  # a zero pivot
            return -1
        if not np.array_equal(self._factors.perm_r, self._factors.perm_c):
            return -1
        return _positives(self._factors.U.diagonal())

    def solve(self, rhs: Array) -> Array:
        solution = np.empty_like(rhs)
        solution[self._order] = self._factors.solve(rhs[self._order])
        return solution


def _fill_reducing_order(whole: Any) -> Indices:
    """Return SuperLU's minimum-degree order, with dense rows last: it is quadratic in them."""
    is_dense = dense_rows(whole)
    light = np.flatnonzero(~is_dense)
    if light.size:
        pattern = whole[light][:, light].astype(bool).astype(float)
        dominant = (pattern + diagonal_array(np.diff(whole.indptr)[light] + 1.0)).tocsc()
        light = light[np.argsort(splu(dominant, "MMD_AT_PLUS_A", **NO_PIVOTING).perm_c)]
    return np.concatenate([light, np.flatnonzero(is_dense)])
