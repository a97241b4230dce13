"""The descent among breakpoints: solve in one cell, cross the walls that hold it back, repeat.

In a cell the problem is smooth and the breakpoints are bounds, so any method takes as few steps as
it would on a smooth problem, however many kinks meet at the solution.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg.arrays import largest
from .._problem.points import differentiated
from .._problem.probing.breakpoints import Breakpoints
from .._problem.sample import Sample
from .._types import Array
from .._verdict.certificate import Certifier
from .._verdict.outcome import Ending, Outcome, WarmStart
from .._verdict.pieces import Sides, combined_across
from .iteration import Iteration, Start, Stop

MOST_CELLS = 30  # a few are usual, but multipliers that are not unique may lead round in a circle
AT_WALL = 1e-2  # relative: the farthest from a wall that smoothing leaves a variable that it holds
INTERACTION = 1e-3  # of the largest jump: a change that shows that two kinks depend on each other


class CellDescent:
    """Runs the descents that `descend` makes, each with a cell's walls as its bounds."""

    def __init__(
        self, start: Start, breakpoints: Breakpoints, descend: Callable[[Start], Iteration],
        certifier: Certifier, method: str,
    ) -> None:  # fmt: skip
        self._start, self._breakpoints, self._descend = start, breakpoints, descend
        self._problem, self._certifier = certifier.problem, certifier
        self._unmoved = Outcome.without_multipliers(Ending.STALLED, start.sample, method)
        self._descent: Iteration | None = None
        self.steps = 0

    def best_outcome(self) -> Outcome:
        """Return a stall at the best point of the latest cell."""
        return self._unmoved if self._descent is None else self._descent.best_outcome()

    def run(self) -> tuple[Stop | None, Outcome]:
        """Return as `Iteration.run` does, with a subgradient if no wall is worth crossing."""
        first = self._start.sample
        found = Start(self._in_cell(first.x) or first, relaxation=self._start.relaxation)
        for _ in range(MOST_CELLS):
            with self._problem.narrowed(*self._breakpoints.cell(found.sample.x)):
                self._descent = self._descend(found)
                stop, outcome = self._descent.run()
            self.steps, outcome = self.steps + self._descent.steps, replace(outcome, residuals=None)
            if stop not in (Stop.CONVERGED, Stop.STALLED, Stop.VIOLATED):
                return stop, outcome
            if (walls := self._walls(outcome)) is None:
                break
            x = self._crossed(outcome, walls)
            if x is None and stop is Stop.CONVERGED:
                x = self._lower_in_cell(outcome)
            if x is None:
                if not self._are_independent(walls, outcome.multipliers):
                    break
                sample, kink = combined_across(
                    self._problem, outcome.sample, walls, outcome.multipliers
                )
                return stop, replace(outcome, sample=sample, kink=kink)
            if (moved := self._in_cell(x)) is None:
                break
            warm = WarmStart(outcome.multipliers, outcome.hessian)
            found = replace(found, sample=moved, warm=None if stop is Stop.VIOLATED else warm)
        return Stop.KINK, outcome

    def _in_cell(self, x: Array) -> Sample | None:
        """Return the sample at x, with the derivatives of its own cell."""
        with self._problem.narrowed(*self._breakpoints.cell(x)):
            return differentiated(self._problem, self._problem.region.clip(x))

    def _least_slopes(self, sample: Sample) -> Array:
        """Return the derivative of the Lagrangian, in each variable, that the tolerance ignores."""
        scales = self._problem.scales(sample.x)
        return self._certifier.tolerances.optimality * largest(sample.gradient * scales) / scales

    def _walls(self, outcome: Outcome) -> Sides | None:
        """Return the samples on both sides of the walls that the variables are pushed against."""
        sample, x = outcome.sample, outcome.sample.x
        slopes = sample.lagrangian_gradient(outcome.multipliers)
        near, far = self._breakpoints.edges(x, -slopes)
        is_held = (np.abs(slopes) > self._least_slopes(sample)) & np.isfinite(far)
        is_held &= np.abs(near - x) < AT_WALL * self._problem.scales(x)
        near, far = np.where(is_held, [near, far], x)
        inside = sample if np.array_equal(near, x) else self._in_cell(near)
        across = self._in_cell(far)
        return None if inside is None or across is None else Sides(inside, across)

    def _crossed(self, outcome: Outcome, walls: Sides) -> Array | None:
        """Return x across each wall beyond which the Lagrangian still falls, if there is any."""
        sample, (inside, across) = outcome.sample, walls
        slopes = sample.lagrangian_gradient(outcome.multipliers) + walls.jumps(outcome.multipliers)
        is_crossed = -slopes * np.sign(across.x - inside.x) > self._least_slopes(sample)
        return np.where(is_crossed, across.x, sample.x) if is_crossed.any() else None

    def _lower_in_cell(self, outcome: Outcome) -> Array | None:
        """Return a point that refutes the cell's solution, as one nearer to many walls may."""
        with self._problem.narrowed(*self._breakpoints.cell(outcome.sample.x)):
            lower = self._certifier.judge(outcome).lower
        return None if lower is None else lower.x

    def _are_independent(self, walls: Sides, multipliers: Array) -> bool:
        """Return whether each derivative depends only on the side that its own variable is on.

        Only then is every mixture of the two gradients a subgradient. One test for each binary
        digit of the variables' ranks puts every pair on opposite sides at least once.
        """
        (inside, across), jumps = walls, walls.jumps(multipliers)
        scales, is_held = self._problem.scales(inside.x), across.x != inside.x
        allowed = INTERACTION * max(largest(jumps * scales), largest(inside.gradient * scales))
        ranks = np.cumsum(is_held) * is_held
        for digit in range(int(ranks.max()).bit_length()):
            is_across = ranks & 2**digit > 0
            if (mixed := self._in_cell(np.where(is_across, across.x, inside.x))) is None:
                return False
            errors = Sides(inside, mixed).jumps(multipliers) - np.where(is_across, jumps, 0.0)
            if largest(errors * scales) > allowed:
                return False
        return True
