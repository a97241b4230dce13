"""Local solves from many starts: the best of a ranked sample, and moves from the best minimum.

The ranking follows Ugray et al. (2007), "Scatter search and local NLP solvers", and the moves Wales
and Doye's basin hopping (1997).
"""

import itertools
import time
from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from .._problem.sample import Sample
from .._types import Array
from .._verdict.outcome import Ending
from .ledger import Job, Ledger
from .minima import Approach, Likeness, Minimum
from .sampling import Sampler, ranked

ROUND = 4  # solves that are planned together, with or without workers, so that both agree
SAMPLES_PER_START = 1, 20  # between these, the sample takes as many calls as the first solve
SAMPLING_SHARE = 0.25  # of `maxfev`, and of `maxtime` at a stretch, so that solves get the rest
PATIENCE = 4  # times the steps of the longest solve that succeeded: a longer one leads nowhere
FEWEST_STEPS = 40  # that a solve is given all the same
BLIND_STEPS = 300  # that it is given while none has succeeded, or most have been cut short
LEAST_SHARE = 0.4  # of `starts`, taken whatever the rule says, so that more of them look harder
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
        self.solves = self.runaways = self._longest = self._cut_short = 0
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
        is_lower = first.fun < lowest.fun and not self._likeness.has_value(first.fun, lowest.fun)
        return first if is_lower and self._is_feasible(first) else lowest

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
        """Solve from `x0`, and then from the other starts."""
        if (first := self._ledger.solve(Job(x0, box, is_root=True))) is not None:
            self.run_after(first, x0, box)

    def run_after(self, first: OptimizeResult, x0: Array, box: tuple[Array, Array] | None) -> None:
        """Solve from the other starts, given the result from `x0`."""
        ledger, self._box, self._first = self._ledger, box, first
        self.solves = 1
        if first.success:
            self.minima, self._longest = [Minimum(first)], first.nit
        most = self._starts if isinstance(self._starts, int) else 1 + len(self._starts)
        if most == 1 or first.status == Ending.UNBOUNDED:
            return
        planned = self._planned(first, x0, most)
        while ledger.ending is None and (due := min(ROUND, most - self.solves, self._wanted)) > 0:
            if not (starts := list(itertools.islice(planned, due))):
                break
            self._solve_round(starts)

    def _planned(self, first: OptimizeResult, x0: Array, most: int) -> Iterator[Array]:
        """Yield the starts. Once several minima are known, every other one is a move."""
        ledger = self._ledger
        sampler = Sampler(ledger.problem, x0, first.x if first.success else x0, self._rng)
        if isinstance(self._starts, int):
            fewest, greatest = (each * most for each in SAMPLES_PER_START)
            allowed = SAMPLING_SHARE * ledger.settings.budget.evaluations
            points = sampler.spread(int(min(max(first.nfev, fewest), greatest, allowed)))
        else:
            points = iter(self._starts)
        batches = self._batches(points, sampler.batch_size)
        samples = next(batches)
        self._likeness = Likeness.of(samples, sampler.widths, first.fun)
        for sample in itertools.chain.from_iterable(
            ranked(ledger.problem, batch, sampler.widths)
            for batch in itertools.chain([samples], batches)
        ):
            yield sample.x
            if len(self.minima) > 1 and isinstance(self._starts, int):
                moves = (sampler.moved(self.in_order[0].result.x) for _ in range(TRIES))
                if found := next(
                    filter(None, map(ledger.evaluate, map(self._inside, moves))), None
                ):
                    yield found.x

    def _batches(self, points: Iterator[Array], size: int) -> Iterator[list[Sample]]:
        """Yield the values at the points where they are defined, as many at a time as fit."""
        ledger, began = self._ledger, time.perf_counter()
        batch: list[Sample] = []
        while ledger.goes_on() and (x := next(points, None)) is not None:
            if sample := ledger.evaluate(self._inside(x)):
                batch.append(sample)
            is_late = time.perf_counter() - began > SAMPLING_SHARE * ledger.settings.budget.seconds
            if len(batch) == size or (is_late and len(batch) >= ROUND):
                yield batch
                batch, began = [], time.perf_counter()
        yield batch

    def _inside(self, x: Array) -> Array:
        problem = self._ledger.problem
        return np.clip(x, *(self._box or (problem.lower, problem.upper)))

    @property
    def _hits(self) -> int:
        return sum(minimum.count for minimum in self.minima)

    @property
    def _wanted(self) -> int:
        """The fewest solves after which less than half a minimum may be expected to remain.

        That is the rule of Boender and Rinnooy Kan (1987), solved for the number of solves.
        """
        if not isinstance(self._starts, int) or not self.minima:
            return ROUND
        seen = len(self.minima)
        due = 2 * seen**2 + 3 * seen + 3 - self._hits
        return max(due, int(LEAST_SHARE * self._starts) - self.solves)

    @property
    def _steps(self) -> int:
        is_blind = self._cut_short > self._hits or not self.minima
        return max(PATIENCE * self._longest, BLIND_STEPS if is_blind else FEWEST_STEPS)

    def _solve_round(self, starts: list[Array]) -> None:
        known = [(each.result.x, each.result.fun) for each in self.minima]
        approaches = [Approach(self._likeness, x, known) for x in starts]
        jobs = [Job(each.start, self._box, None, self._steps, each) for each in approaches]
        for approach, found in zip(approaches, self._ledger.solve_all(jobs), strict=False):
            self.solves += 1
            result = self._resumed(found)
            if result.success:
                self._longest = max(self._longest, result.nit)
                self._add(result)
            elif result.status == Ending.ITERATION_LIMIT:
                self._cut_short += 1
            elif result.status == Ending.UNBOUNDED:
                self.runaways += 1
            elif result.status == Ending.CALLBACK and (k := approach.goal(result)) is not None:
                self.minima[k].count += 1

    def _resumed(self, result: OptimizeResult) -> OptimizeResult:
        """Let a solve that was cut short go on, if it is feasible and below every minimum."""
        is_lowest = all(result.fun < each.result.fun for each in self.minima)
        if result.status == Ending.ITERATION_LIMIT and is_lowest and self._is_feasible(result):
            return self._ledger.solve(Job(result.x, self._box, result, BLIND_STEPS)) or result
        return result

    def _is_feasible(self, result: OptimizeResult) -> bool:
        tolerance = self._ledger.settings.tolerances.feasibility
        return bool(result.maxcv <= tolerance * min(self._likeness.row_spread, 1.0))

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
