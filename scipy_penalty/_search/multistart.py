"""Local solves from many starts: the best of a ranked sample, and moves from the best minimum.

The ranking follows Ugray et al. (2007), "Scatter search and local NLP solvers", and the moves Wales
and Doye's basin hopping (1997).
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from .._types import Array
from .._verdict.outcome import Ending
from .ledger import Job, Ledger
from .minima import Approach, Likeness, Minimum
from .sampling import Sampler, ranked

ROUND = 4  # solves that are planned together, with or without workers, so that both agree
SAMPLES_PER_START = 2, 20  # between these, the sample takes as many calls as the first solve
PATIENCE = 4  # times the steps of the longest solve that succeeded: a longer one leads nowhere
FEWEST_STEPS = 40  # that a solve is given all the same
BLIND_STEPS = 300  # that it is given while none has succeeded
NUDGE = 0.05  # of the way to another minimum: the move that tests for a flat valley
RETURNED = 0.1  # of that move: a solve that ends nearer than this has come back
TRIES = 5  # to find a move to a point at which the functions are defined


class Multistart:
    """One search for the minima in a box.

    Attributes
    ----------
    minima : list of Minimum
        In the order in which they were found.
    solves, runaways : int
        The starts that were taken, and those from which the objective fell without limit.
    """

    def __init__(self, ledger: Ledger, starts: int | Array, rng: np.random.Generator) -> None:
        self._ledger, self._starts, self._rng = ledger, starts, rng
        self.minima: list[Minimum] = []
        self.solves = self.runaways = self._longest = 0
        self._first: OptimizeResult | None = None

    @property
    def in_order(self) -> list[Minimum]:
        return sorted(self.minima, key=lambda minimum: minimum.result.fun)

    @property
    def best(self) -> OptimizeResult | None:
        """The lowest minimum, unless the first solve failed at a feasible point well below it."""
        first, lowest = self._first, self.in_order[0].result if self.minima else None
        if first is None or lowest is None or first.success:
            return lowest or first
        is_feasible = first.maxcv <= self._ledger.settings.tolerances.feasibility
        is_lower = first.fun < lowest.fun and not self._likeness.has_value(first.fun, lowest.fun)
        return first if is_feasible and is_lower else lowest

    def summary(self) -> str:
        """Return what the starts have shown."""
        if not self.minima:
            return f"None of {self.solves} starts reached a minimum."
        runaways = (
            f" From {self.runaways}, the objective fell without limit." if self.runaways else ""
        )
        return (
            f"{self.in_order[0].count} of {self.solves} starts reached the best minimum of the "
            f"{len(self.minima)} found. A lower one may exist.{runaways}"
        )

    def run(self, x0: Array, box: tuple[Array, Array] | None = None) -> None:
        ledger, self._box = self._ledger, box
        first = self._first = ledger.solve(Job(x0, box))
        if first is None:
            return
        self.solves = 1
        if first.success:
            self.minima, self._longest = [Minimum(first)], first.nit
        most = self._starts if isinstance(self._starts, int) else 1 + len(self._starts)
        if most == 1 or first.status == Ending.UNBOUNDED:
            return
        planned = self._planned(first, x0, most)
        while ledger.ending is None and not self._has_seen_all():
            starts = [
                x for _, x in zip(range(min(ROUND, most - self.solves)), planned, strict=False)
            ]
            if not starts:
                break
            self._solve_round(starts)

    def _planned(self, first: OptimizeResult, x0: Array, most: int) -> Iterator[Array]:
        """Yield the starts. Once several minima are known, every other one is a move."""
        ledger = self._ledger
        sampler = Sampler(ledger.problem, x0, first.x if first.success else x0, self._rng)
        if isinstance(self._starts, int):
            fewest, greatest = (each * most for each in SAMPLES_PER_START)
            count = min(
                np.clip(first.nfev, fewest, greatest), ledger.settings.budget.evaluations / 4
            )
            points = sampler.spread(int(count))
        else:
            points = list(self._starts)
        samples = [found for x in points if (found := ledger.evaluate(self._inside(x)))]
        gaps = [abs(each.value - first.fun) for each in samples if np.isfinite(first.fun)]
        self._likeness = Likeness(sampler.widths, float(np.quantile(gaps or [0.0], 0.25)))
        for sample in ranked(ledger.problem, samples):
            yield sample.x
            if len(self.minima) > 1 and isinstance(self._starts, int):
                moves = (sampler.moved(self.in_order[0].result.x) for _ in range(TRIES))
                if found := next(
                    filter(None, map(ledger.evaluate, map(self._inside, moves))), None
                ):
                    yield found.x

    def _inside(self, x: Array) -> Array:
        problem = self._ledger.problem
        return np.clip(x, *(self._box or (problem.lower, problem.upper)))

    def _has_seen_all(self) -> bool:
        """Boender and Rinnooy Kan's rule (1987): less than half a minimum is expected to remain."""
        seen, hits = len(self.minima), sum(minimum.count for minimum in self.minima)
        is_sure = hits > seen + 2 and seen * (hits - 1) / (hits - seen - 2) < seen + 0.5
        return is_sure and isinstance(self._starts, int)

    @property
    def _steps(self) -> int:
        return max(PATIENCE * self._longest, FEWEST_STEPS) if self.minima else BLIND_STEPS

    def _solve_round(self, starts: list[Array]) -> None:
        known = [(each.result.x, each.result.fun) for each in self.minima]
        approaches = [Approach(self._likeness, x, known) for x in starts]
        jobs = [Job(each.start, self._box, None, self._steps, each) for each in approaches]
        for approach, result in zip(approaches, self._ledger.solve_all(jobs), strict=False):
            self.solves += 1
            if result.success:
                self._longest = max(self._longest, result.nit)
                self._add(result)
            elif result.status == Ending.UNBOUNDED:
                self.runaways += 1
            elif result.status == Ending.CALLBACK and (k := approach.goal(result)) is not None:
                self.minima[k].count += 1

    def _add(self, result: OptimizeResult) -> None:
        likeness = self._likeness
        same = next((m for m in self.minima if likeness.is_at(result.x, m.result.x)), None)
        level = (m for m in self.minima if likeness.has_value(result.fun, m.result.fun))
        same = same or next((m for m in level if self._is_flat(m, result.x)), None)
        if same is None:
            self.minima.append(Minimum(result))
            return
        same.count += 1
        if result.fun < same.result.fun:
            same.result = result

    def _is_flat(self, minimum: Minimum, other: Array) -> bool:
        """Return whether a solve from a little way towards another point stays away, as low."""
        if minimum.is_flat is None:
            x, likeness = minimum.result.x, self._likeness
            start = x + NUDGE * (other - x)
            found = self._ledger.evaluate(start) and self._ledger.solve(
                Job(start, self._box, steps=self._steps)
            )
            minimum.is_flat = (
                isinstance(found, OptimizeResult)
                and likeness.has_value(found.fun, minimum.result.fun)
                and likeness.distance(found.x, x) > RETURNED * likeness.distance(start, x)
            )
        return minimum.is_flat
