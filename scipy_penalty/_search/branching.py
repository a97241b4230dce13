"""Branch and bound on the continuous relaxation, with pseudo-costs (Bénichou et al., 1971)."""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult

from .._types import EPSILON, ROUNDING, Array, Mask
from .._verdict.outcome import Ending
from .ledger import Job, Ledger
from .linear_rows import LinearRows
from .sampling import Sampler

WHOLE = 1e-6  # the distance from an integer within which a variable is tried at it
# A node must promise this share of the incumbent's rise above the lowest relaxation, so that ties
# are not explored. It is far below `tol` because one dear variable can make up most of that rise.
MIN_RELATIVE_GAP = 1e-9
VALUE_ROUNDING = 4 * EPSILON  # of a value: all that a constant in the objective may hide
LEAST_GAIN = 1e-6  # of the mean gain, so that a product of two gains still ranks when one is zero
NODE_STEPS = 100  # after which a relaxation is split without a bound of its own
MAX_RESTART_SAMPLES = 64  # to find where the functions are defined at a whole point
MAX_DIVE_NODES = 10  # for each whole variable, after which a dive fixes those that are whole
MOST_NODES = 100_000  # since a box without bounds may never be used up
Box = tuple[Array, Array]


@dataclass(frozen=True)
class Node:
    """A box, a lower bound on the objective in it, and where its relaxation ended."""

    box: Box
    bound: float
    result: OptimizeResult


class PseudoCosts:
    """The mean rise of the objective per unit that a branch moves a variable, down and up."""

    def __init__(self, n: int) -> None:
        self._sums, self._counts = np.zeros((2, 2, n))

    def learn(self, variable: int, move: float, rise: float) -> None:
        if abs(move) > WHOLE and np.isfinite(rise):
            side = 1 if move > 0 else 0
            self._sums[side, variable] += max(rise, 0.0) / abs(move)
            self._counts[side, variable] += 1

    def scores(self, x: Array) -> Array:
        """Return the product of the rises that each variable's two branches should give."""
        mean = self._sums.sum() / max(self._counts.sum(), 1) or 1.0
        rates = np.where(self._counts, self._sums / np.maximum(self._counts, 1), mean)
        return np.maximum(rates * [x - np.floor(x), np.ceil(x) - x], LEAST_GAIN * mean).prod(axis=0)


class BranchAndBound:
    """Dives until it has reached a whole point, and then takes the node with the least bound.

    Attributes
    ----------
    incumbent : Node or None
        The best whole point, certified with its whole variables fixed.
    start : OptimizeResult or None
        The solve with the whole variables fixed at a feasible `x0`, certified or not.
    nodes : int
        The relaxations solved.
    undefined : int
        The whole points that were passed over, as the functions were defined at no point tried.
    """

    def __init__(self, ledger: Ledger, is_whole: Mask) -> None:
        self._ledger, self._is_whole = ledger, is_whole
        given = ledger.arguments
        self.box = (
            np.where(is_whole, np.ceil(given.lower) + 0.0, given.lower),
            np.where(is_whole, np.floor(given.upper), given.upper),
        )
        self._rows = LinearRows(ledger.problem, given.x0)
        self._costs = PseudoCosts(is_whole.size)
        self._open: list[tuple[float, int, Node]] = []
        self._failed: list[Node] = []
        self._order = itertools.count()
        self._lowest = np.inf
        self._is_diving = True
        self.incumbent: Node | None = None
        self.start: OptimizeResult | None = None
        self.nodes = self.undefined = 0

    @property
    def unresolved(self) -> list[Node]:
        """The whole points whose solves failed, and which might beat the incumbent."""
        return [node for node in self._failed if self._promises(node.bound)]

    @property
    def bound(self) -> float:
        """The least value that the search has not ruled out; infinite once it is complete."""
        if not self.nodes:
            return -np.inf
        bounds = [bound for bound, *_ in self._open] + [node.bound for node in self._failed]
        return min(filter(self._promises, bounds), default=np.inf)

    def try_start(self) -> None:
        """Make `x0` the first incumbent, if it is whole and feasible."""
        ledger, x0 = self._ledger, self._ledger.arguments.x0
        sample = None if (x0 != x0.round())[self._is_whole].any() else ledger.evaluate(x0)
        if sample is None or not ledger.is_nearly_met(sample.rows).all():
            return
        box = self._fixed_at(x0, self.box)
        result = ledger.solve(Job(x0, box))
        if result is not None and result.status not in (Ending.INFEASIBLE, Ending.UNDEFINED):
            self.start = result
            if result.success:
                self._keep(self._node(box, result, -np.inf))
            self._is_diving = True  # since a guess is seldom as good as what a dive finds

    def run(self, roots: list[OptimizeResult]) -> None:
        """Search the box, from each of these results of its relaxation."""
        self.nodes = 1
        for root in roots:
            self._keep(self._node(self.box, root, -np.inf))
        while self._open and self._ledger.ending is None and self.nodes < MOST_NODES:
            entry = max(self._open, key=lambda each: each[1]) if self._is_diving else self._open[0]
            children = self._children(entry[2]) if self._promises(entry[2].bound) else []
            if self._ledger.ending is None:  # or else the node stays open, so that the bound holds
                self._remove(entry)
            for child in sorted(children, key=lambda node: -node.bound):
                self._keep(child)

    def _remove(self, entry: tuple[float, int, Node]) -> None:
        if entry is self._open[0]:
            heapq.heappop(self._open)
        else:
            self._open = sorted(each for each in self._open if each is not entry)

    def _unfixed(self, box: Box) -> Mask:
        return self._is_whole & (box[0] < box[1])

    def _fixed_at(self, x: Array, box: Box) -> Box:
        whole = x.round() + 0.0
        return np.where(self._is_whole, whole, box[0]), np.where(self._is_whole, whole, box[1])

    def _promises(self, bound: float) -> bool:
        if self.incumbent is None:
            return True
        best = self.incumbent.bound
        gap = MIN_RELATIVE_GAP * (best - self._lowest) + VALUE_ROUNDING * abs(best)
        return bound < best - gap

    def _node(self, box: Box, result: OptimizeResult, inherited: float) -> Node | None:
        if result.status == Ending.INFEASIBLE:
            return None
        if not result.success:
            return Node(box, inherited, result)
        self._lowest = min(self._lowest, result.fun)
        return Node(box, max(result.fun, inherited), result)

    def _keep(self, node: Node | None) -> None:
        if node is None:
            return
        if self._unfixed(node.box).any():
            heapq.heappush(self._open, (node.bound, next(self._order), node))
        elif not node.result.success:
            self._failed.append(node)
        else:
            self._is_diving = False
            if self.incumbent is None or node.result.fun < self.incumbent.bound:
                self.incumbent = Node(node.box, node.result.fun, node.result)

    def _children(self, node: Node) -> list[Node]:
        (lower, upper), x = node.box, node.result.x
        is_free = self._unfixed(node.box)
        is_fractional = is_free & (np.abs(x - x.round()) > WHOLE)
        if not is_fractional.any() and self._settles(node):
            return []
        scores = self._costs.scores(x)
        choices = is_fractional if is_fractional.any() else is_free
        # Along a row with a fractional limit, a branch may only pass the fraction on.
        if self._is_diving and self.nodes > MAX_DIVE_NODES * np.count_nonzero(self._is_whole):
            choices = is_free & ~is_fractional if (is_free & ~is_fractional).any() else choices
        k = int(np.where(choices, scores, -1.0).argmax())
        below, above = upper.copy(), lower.copy()
        below[k] = min(np.floor(x[k]), upper[k] - 1)
        above[k] = below[k] + 1
        halves = (
            self._rows.tightened(*box, self._is_whole) for box in ((lower, below), (above, upper))
        )
        jobs = [self._job(node, box) for box in halves if box is not None]
        found = []
        for job, first in zip(jobs, self._ledger.solve_all(jobs), strict=False):
            self.nodes += 1
            assert job.box is not None
            if (result := self._retried(job.box, self._doubted(first))) is None:
                self.undefined += 1
            elif child := self._node(job.box, result, node.bound):
                if result.success:
                    self._costs.learn(k, result.x[k] - x[k], child.bound - node.bound)
                found.append(child)
        return found

    def _doubted(self, result: OptimizeResult) -> OptimizeResult:
        """Return a stall in place of an infeasibility that is only the rounding of a row.

        A solve cannot move the fixed variables, so it cannot see how large their terms are.
        """
        if result.status != Ending.INFEASIBLE:
            return result
        ledger, x = self._ledger, result.x
        # The moves are unequal, so that no terms cancel.
        move = self._is_whole * np.where(x < self.box[1], 1, -1) / np.sqrt(2 + np.arange(x.size))
        here, there = ledger.evaluate(x), ledger.evaluate(np.clip(x + move, *self.box))
        if here is None or there is None:
            return result
        terms = np.abs(there.rows - here.rows) * np.abs(x[self._is_whole]).max(initial=1.0)
        violations = ledger.problem.violations(here.rows)
        is_rounding = (violations > 0) & (violations <= ROUNDING * terms)
        if not (is_rounding.any() and (is_rounding | ledger.is_nearly_met(here.rows)).all()):
            return result
        name = ledger.problem.row_name(int(is_rounding.argmax()))
        message = f"Only rounding breaks {name}. Widen its limits a little."
        return OptimizeResult(result, status=int(Ending.STALLED), message=message)

    def _retried(self, box: Box, result: OptimizeResult) -> OptimizeResult | None:
        """Solve a whole point afresh if that failed, as no branch can. None if it is undefined."""
        ledger = self._ledger
        if result.success or result.status == Ending.INFEASIBLE or self._unfixed(box).any():
            return result
        for x in self._fresh_starts(box, result.x):
            if ledger.evaluate(x):
                return self._doubted(ledger.solve(Job(x, box)) or result)
        return None if result.status == Ending.UNDEFINED and ledger.ending is None else result

    def _fresh_starts(self, box: Box, x: Array) -> Iterator[Array]:
        if not np.array_equal(*box):
            yield np.clip(self._ledger.arguments.x0, *box)
            sampler = Sampler(self._ledger.problem, x, x, np.random.default_rng(0))
            yield from (np.clip(each, *box) for each in sampler.spread(MAX_RESTART_SAMPLES))

    def _settles(self, node: Node) -> bool:
        """Fix a relaxation's nearly whole variables. Return whether that leaves it no promise."""
        box = self._fixed_at(node.result.x, node.box)
        if (result := self._ledger.solve(self._job(node, box))) is None or not result.success:
            return False
        self._keep(self._node(box, result, node.bound))
        # Under a big M the least rounding can matter, so only the values may close the node.
        return not self._promises(node.bound)

    def _job(self, parent: Node, box: Box) -> Job:
        is_leaf = not self._unfixed(box).any()
        warm = parent.result if parent.result.success else None
        return Job(parent.result.x, box, warm, np.inf if is_leaf else NODE_STEPS)
