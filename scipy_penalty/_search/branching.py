"""Branch and bound on the continuous relaxation, with pseudo-costs (Bénichou et al., 1971)."""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult

from .._types import Array, Mask
from .._verdict.outcome import Ending
from .ledger import Job, Ledger
from .linear_rows import LinearRows

WHOLE = 1e-6  # the distance from an integer within which a variable is tried at it
GAP = 1e-6  # of the incumbent's value: a node must promise more than the solves' own error
LEAST_GAIN = 1e-6  # of the mean gain, so that a product of two gains still ranks when one is zero
NODE_STEPS = 100  # after which a relaxation is split without a bound of its own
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
    """Dives until it has a whole point, and then takes the node with the least bound.

    Attributes
    ----------
    incumbent : Node or None
        The best whole point, certified with its whole variables fixed.
    nodes : int
        The relaxations solved.
    doubts : int
        The whole points at which a solve neither succeeded nor proved infeasible.
    """

    def __init__(self, ledger: Ledger, is_whole: Mask) -> None:
        self._ledger, self._is_whole = ledger, is_whole
        self._rows = LinearRows(ledger.problem, ledger.arguments.x0)
        self._costs = PseudoCosts(is_whole.size)
        self._open: list[tuple[float, int, Node]] = []
        self._order = itertools.count()
        self.incumbent: Node | None = None
        self.nodes = self.doubts = 0

    @property
    def bound(self) -> float:
        """The least value that the open nodes still allow; infinite if there are none."""
        return min((n.bound for *_, n in self._open if self._promises(n.bound)), default=np.inf)

    def run(self, box: Box, roots: list[OptimizeResult]) -> None:
        """Search the box, from each of these results of its relaxation."""
        self.nodes = 1
        for root in roots:
            self._keep(self._node(box, root, -np.inf))
        while self._open and self._ledger.ending is None and self.nodes < MOST_NODES:
            entry = self._open[0]
            if self.incumbent is None:
                entry = max(self._open, key=lambda each: each[1])
            if self._promises(entry[2].bound):
                children = self._children(entry[2])
                if self._ledger.ending is not None:
                    return  # with the node still open, so that the bound holds
            else:
                children = []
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

    def _promises(self, bound: float) -> bool:
        best = self.incumbent
        return best is None or bound < best.bound - GAP * abs(best.bound)

    def _node(self, box: Box, result: OptimizeResult, inherited: float) -> Node | None:
        if result.status == Ending.INFEASIBLE:
            return None
        return Node(box, max(result.fun, inherited) if result.success else inherited, result)

    def _keep(self, node: Node | None) -> None:
        if node is None:
            return
        if self._unfixed(node.box).any():
            heapq.heappush(self._open, (node.bound, next(self._order), node))
        elif not node.result.success:
            self.doubts += 1
        elif self.incumbent is None or node.result.fun < self.incumbent.bound:
            self.incumbent = Node(node.box, node.result.fun, node.result)

    def _children(self, node: Node) -> list[Node]:
        (lower, upper), x = node.box, node.result.x
        is_free = self._unfixed(node.box)
        is_fractional = is_free & (np.abs(x - x.round()) > WHOLE)
        if not is_fractional.any() and self._settles(node):
            return []
        scores = self._costs.scores(x)
        k = int(np.where(is_fractional if is_fractional.any() else is_free, scores, -1.0).argmax())
        below, above = upper.copy(), lower.copy()
        below[k] = min(np.floor(x[k]), upper[k] - 1)
        above[k] = below[k] + 1
        halves = (
            self._rows.tightened(*box, self._is_whole) for box in ((lower, below), (above, upper))
        )
        jobs = [self._job(node, box) for box in halves if box is not None]
        found = []
        for job, result in zip(jobs, self._ledger.solve_all(jobs), strict=False):
            self.nodes += 1
            if job.box is not None and (child := self._node(job.box, result, node.bound)):
                if result.success:
                    self._costs.learn(k, result.x[k] - x[k], child.bound - node.bound)
                found.append(child)
        return found

    def _settles(self, node: Node) -> bool:
        """Fix a relaxation's nearly whole variables. Return whether that leaves it no promise."""
        whole = node.result.x.round() + 0.0
        box = (
            np.where(self._is_whole, whole, node.box[0]),
            np.where(self._is_whole, whole, node.box[1]),
        )
        if (result := self._ledger.solve(self._job(node, box))) is None or not result.success:
            return False
        self._keep(Node(box, result.fun, result))
        # Only a rounding that was too small to matter closes the node whatever the values say.
        is_exact = np.allclose(result.x, node.result.x, WHOLE, WHOLE) and node.result.success
        return is_exact or not self._promises(node.bound)

    def _job(self, parent: Node, box: Box) -> Job:
        is_leaf = not self._unfixed(box).any()
        warm = parent.result if parent.result.success else None
        return Job(parent.result.x, box, warm, np.inf if is_leaf else NODE_STEPS)
