"""Choose starts: a low-discrepancy sample that suits the problem, and moves from a minimum."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from .._compat import sobol
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Mask
from .linear_rows import LinearRows

REACH = 1.5  # times a variable's size at `x0`: how far the sample goes where there is no bound
FAR = 1e3  # times that reach: a bound beyond it stands for none, unless the box spans decades
DECADES = 100.0  # the ratio of two bounds of one sign from which the sample is logarithmic
MOVES = 0.05, 0.4  # of the sample's width: the shortest and the longest move from a minimum
REDRAWN = 2  # variables that a move of the other kind draws afresh, on average
NEIGHBOURS = 3  # of a sample; with more, a narrow basin would be passed over
MAX_BATCH_POINTS = 1024  # that are drawn and ranked together
MAX_BATCH_ENTRIES = 2**22  # in those points, which limits the memory of a large problem
MOST_SOBOL = 21201  # the dimensions that SciPy's sequence has


class _Chart:
    """Maps the unit cube onto a box, by logarithms in some of the variables."""

    def __init__(self, low: Array, high: Array, is_log: Mask) -> None:
        self._is_log, self._signs = is_log, np.sign(high[is_log])
        self._low, self._span = self._warped(low), self._warped(high) - self._warped(low)

    def point(self, place: Array) -> Array:
        x = self._low + place * self._span
        x[self._is_log] = np.exp(x[self._is_log]) * self._signs
        return x

    def place(self, x: Array) -> Array:
        return (self._warped(x) - self._low) / np.where(self._span, self._span, 1.0)

    def _warped(self, x: Array) -> Array:
        return np.log(np.abs(x), out=x.copy(), where=self._is_log)


class Sampler:
    """Draws points in the region in which minima are sought.

    Attributes
    ----------
    widths : ndarray
        That region's extent in each variable.
    batch_size : int
        The most points to hold at a time.
    """

    def __init__(self, problem: Problem, x0: Array, found: Array, rng: np.random.Generator) -> None:
        lower, upper = self._box = problem.lower, problem.upper
        sizes = np.where(x0 == 0, np.maximum(np.abs(found), 1.0), np.abs(x0))
        reach = REACH * np.maximum(sizes, np.minimum(np.abs(found), FAR * sizes))
        nearer, farther = np.sort(np.abs([lower, upper]), axis=0)
        is_one_sided = (np.sign(lower) * np.sign(upper) > 0) & np.isfinite(farther)
        is_log = is_one_sided & (farther >= DECADES * nearer)
        low = np.where(is_log | (x0 - lower <= FAR * reach), lower, x0 - reach)
        high = np.where(is_log | (upper - x0 <= FAR * reach), upper, x0 + reach)
        self.widths = np.where(high > low, high - low, 1.0)
        self.batch_size = min(MAX_BATCH_POINTS, 1 + MAX_BATCH_ENTRIES // x0.size)
        self._rng = rng
        # A tiny bound may only keep a variable positive, so half the points are on a plain scale.
        self._charts = _Chart(low, high, is_log), _Chart(low, high, np.zeros_like(is_log))
        self._rows = LinearRows(problem, x0)

    def spread(self, count: int) -> Iterator[Array]:
        """Yield points that cover the region evenly, drawing a batch when one is needed."""
        n = self.widths.size
        for drawn in range(0, count, self.batch_size):
            size = min(count - drawn, self.batch_size)
            if n > MOST_SOBOL:
                cube = self._rng.random((size, n))
            else:
                # SciPy ignores a generator's state and spawns from its seed, which it may lack.
                sequence = sobol(n, int(self._rng.integers(2**63)))
                cube = sequence.random_base2((size - 1).bit_length())
            # Each chart gets a run of the sequence, since every other point of it is not even.
            half = (size + 1) // 2
            for k in range(size):
                yield self._inside(self._charts[k % 2].point(cube[k // 2 + k % 2 * half]))

    def moved(self, x: Array) -> Array:
        """Return x with all its variables shaken, or with a few drawn afresh."""
        rng = self._rng
        chart = self._charts[rng.integers(2)]
        place = chart.place(x)
        if rng.integers(2):
            place += np.exp(rng.uniform(*np.log(MOVES))) * rng.uniform(-1, 1, x.size)
        else:
            chosen = rng.integers(x.size, size=1 + rng.poisson(REDRAWN - 1))
            place[chosen] = rng.random(chosen.size)
        return self._inside(chart.point(place))

    def _inside(self, x: Array) -> Array:
        lower, upper = self._box
        # A reflection keeps starts off the bounds, where many models are undefined.
        x = np.where(x < lower, 2 * lower - x, np.where(x > upper, 2 * upper - x, x))
        return self._rows.nearby_inside(np.clip(x, lower, upper), self.widths)


def ranked(problem: Problem, samples: list[Sample], widths: Array) -> list[Sample]:
    """Sort by a penalty: the value and each row's violation, over their typical sizes.

    Those with a better neighbour come last, as sharing its basin (Törn and Viitanen, 1992).
    """
    if len(samples) <= NEIGHBOURS:
        return samples
    values = np.array([each.value for each in samples])
    excess = np.array([problem.violations(each.rows) for each in samples])
    gaps = values - values.min()
    broken = (excess / (excess.mean(axis=0) + TINY)).sum(axis=1)
    penalties = gaps / (np.median(gaps) + TINY) + broken / (broken.mean() + TINY)
    points = np.array([each.x for each in samples]) / widths
    around = KDTree(points).query(points, NEIGHBOURS + 1)[1]
    is_outdone = penalties[around].min(axis=1) < penalties
    return [samples[k] for k in np.lexsort([penalties, is_outdone])]
