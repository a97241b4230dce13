"""What the linear constraints say of a point or a box, with no call of the user's functions."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from .._compat import vstack
from .._problem.problem import Problem
from .._types import Array, Mask

PROJECTIONS = 30  # onto the broken rows and the box in turn; a start need not be exactly inside
INSIDE = 1e-9  # of a row's length over the sample's widths
PASSES = 4  # of bound tightening; later ones seldom gain
SLACK = 1e-6  # relative: what rounding and the feasibility tolerance may hide in a row


class LinearRows:
    """``lower <= matrix @ x <= upper``: all of a problem's linear rows."""

    def __init__(self, problem: Problem, x0: Array) -> None:
        linear = [each for each in problem.constraints if each.function.linear]
        blocks = [sparse.csr_array(each.function.jacobian(x0)) for each in linear]
        self._matrix = vstack(blocks) if blocks else sparse.csr_array((0, x0.size))
        self._lower = np.concatenate([np.zeros(0), *(each.lower for each in linear)])
        self._upper = np.concatenate([np.zeros(0), *(each.upper for each in linear)])
        self._box = problem.lower, problem.upper
        # Each limit as a row of ``A @ x <= b``, by its entries.
        limits = np.append(self._upper, -self._lower)
        both = sparse.coo_array(vstack([self._matrix, -self._matrix]))
        is_kept = np.isfinite(limits[both.row]) & (both.data != 0)
        self._entries = both.row[is_kept], both.col[is_kept], both.data[is_kept]
        self._limits = limits

    def nearby_inside(self, x: Array, widths: Array) -> Array:
        """Return a point near x in the box that meets the rows, or comes close to that."""
        if not self._lower.size:
            return x
        scaled = sparse.csr_array(self._matrix.multiply(widths))
        lengths = np.sqrt(scaled.multiply(scaled).sum(axis=1))
        lengths[lengths == 0] = 1.0
        scaled = sparse.csr_array(scaled.multiply(1 / lengths[:, None]))
        is_held = self._lower == self._upper
        for _ in range(PROJECTIONS):
            rows = self._matrix @ x
            gaps = (np.clip(rows, self._lower, self._upper) - rows) / lengths
            if np.abs(gaps).max() <= INSIDE:
                break
            is_used = is_held | (gaps != 0)
            x = np.clip(x + widths * lsmr(scaled[is_used], gaps[is_used])[0], *self._box)
        return x

    def tightened(self, lower: Array, upper: Array, is_whole: Mask) -> tuple[Array, Array] | None:
        """Cut the whole variables' bounds to what the rows allow. None means an empty box."""
        rows, columns, entries = self._entries
        low, high = lower.copy(), upper.copy()
        for _ in range(PASSES if rows.size else 0):
            least = entries * np.where(entries > 0, low[columns], high[columns])
            is_open = np.isinf(least)
            least[is_open] = 0.0
            # The other terms of a row have a least sum only if none of them is open.
            is_known = np.bincount(rows, is_open)[rows] == np.where(is_open, 1, 0)
            margin = SLACK * (np.abs(self._limits[rows]) + np.bincount(rows, np.abs(least))[rows])
            ends = (self._limits[rows] + margin - np.bincount(rows, least)[rows] + least) / entries
            np.minimum.at(high, columns[is_known & (entries > 0)], ends[is_known & (entries > 0)])
            np.maximum.at(low, columns[is_known & (entries < 0)], ends[is_known & (entries < 0)])
            low[is_whole], high[is_whole] = np.ceil(low[is_whole]), np.floor(high[is_whole])
            if (low > high).any():
                return None
        return np.where(is_whole, low + 0.0, lower), np.where(is_whole, high + 0.0, upper)
