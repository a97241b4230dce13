"""Sparse LDLᵀ for a fixed pattern, by the library that suits it, unless it cannot be afforded."""

import importlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array, OutOfTime
from .fill import Band, Cost, minimum_degree_cost
from .libraries import Factoriser, Library, Qdldl, SuperLU, Supernodal
from .machine import memory

SHORT_COLUMNS = 4000.0  # work for each row, up to which supernodes cost more than they save
SLIGHT_WORK = 2e7  # a few milliseconds: not worth a closer look
RSLAB_VERSIONS = (1, 14), (2, 0)  # from and below, as in the `fast` extra; older ones can crash
REMEDY = (
    "Entries that join distant variables, in the Jacobian or the Hessian, make a factor fill in."
)


def factoriser(seconds_left: Callable[[], float] = lambda: np.inf) -> Factoriser:
    """Return a factoriser for one pattern. Its first use may raise MemoryError or OutOfTime."""
    return _Deferred(seconds_left)


class _Deferred:
    """Chooses a library once it sees the pattern."""

    def __init__(self, seconds_left: Callable[[], float]) -> None:
        self._seconds_left = seconds_left
        self.library: Library | None = None

    def factorise(self, upper: Any) -> int:
        if self.library is None:
            self.library = self._choose(upper)
        return self.library.factorise(upper)

    def solve(self, rhs: Array) -> Array:
        assert self.library is not None
        return self.library.solve(rhs)

    def _choose(self, upper: Any) -> Library:
        """Look at the pattern only as closely as the choice and the limits require."""
        size, plain = upper.shape[0], _column_by_column()
        if size**3 / 3 <= SLIGHT_WORK:
            return plain
        band = Band(upper)
        if band.cost.work <= SLIGHT_WORK:
            return plain
        if self._objection(plain, band.cost, size) is not None:
            for part in band.growing_parts():
                self._affordable(part, plain, size)
        elif band.cost.work <= SHORT_COLUMNS * size or _rslab() is None:
            return plain
        return self._affordable(upper, plain, size)

    def _affordable(self, upper: Any, plain: Library, size: int) -> Library:
        """Return the best library for a pattern, which may be part of one with `size` rows."""
        library = plain
        if (rslab := _rslab()) is None:
            cost = minimum_degree_cost(upper)
        else:
            supernodal = Supernodal(rslab, upper, self._seconds_left)
            cost = supernodal.cost
            if cost.work > SHORT_COLUMNS * upper.shape[0]:
                library = supernodal
        if (objection := self._objection(library, cost, size)) is not None:
            raise objection
        return library

    def _objection(self, library: Library, cost: Cost, size: int) -> BaseException | None:
        needed, seconds = library.peak_bytes(cost), cost.work / library.speed
        most, left = memory(), self._seconds_left()
        if needed <= most and seconds <= left:
            return None
        factor = (
            f"The sparse factor of a {size:,} by {size:,} Newton matrix has at least "
            f"{cost.entries:.2g} entries"
        )
        extra = "" if _rslab() else " The `fast` extra needs far less time and memory."
        if needed > most:
            sizes = f"{1e-9 * needed:.3g} GB; the limit here is {1e-9 * most:.3g} GB"
            return MemoryError(f"{factor}, or {sizes}. {REMEDY}{extra}")
        times = f"{seconds:.2g} s or more, with {max(left, 0):.2g} s left"
        return OutOfTime(f"{factor}, and each factorisation takes {times}. {REMEDY}{extra}")


def _installed(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _rslab() -> Any:
    """Return rslab if it is there and safe to use."""
    rslab = _installed("rslab") if Supernodal.has_its_threads() else None
    release = tuple(map(int, re.findall(r"\d+", getattr(rslab, "__version__", ""))))
    return rslab if RSLAB_VERSIONS[0] <= release < RSLAB_VERSIONS[1] else None


def _column_by_column() -> Library:
    """Return qdldl if it shows its pivots, which it has done since 0.1.9, and else SuperLU."""
    qdldl = _installed("qdldl")
    return Qdldl(qdldl) if qdldl and hasattr(qdldl.Solver, "factors") else SuperLU()
