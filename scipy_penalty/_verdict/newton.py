"""The second-order test: look for a lower point by Newton's step along the active constraints.

Newton's predicted reduction is the same in any units, origin or linear mixture of the variables,
and whatever multiple of an active constraint is added to the objective.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels import kernels
from .._linalg.arrays import dot
from .._problem.sample import Sample
from .._types import Array, Mask
from .directions import grown_variables
from .lines import LEAST_RESPONSE, Lagrangian
from .reduced_model import LEAST_CURVATURE, ReducedModel
from .tangent import TangentSpace

MOST_BLOCKING = 200  # inactive limits that constrain Newton's step
STEP_LENGTHS = 1.0, 0.25, 1 / 16, 1 / 64  # that are tried along it
LONGER_STEPS = 4.0, 16.0, 64.0, 256.0, 1024.0  # that are tried once the whole step has gone lower
FAR_LOWER = 100.0  # times what is negligible: a fall that must be disproved, and not only doubted
DEPTH = 10.0  # times what is negligible: how far down a straight or concave line is followed
SADDLE_FALLS = 100.0 / 8.0 ** np.arange(5)  # times what is negligible
LONG_STEP = 0.25  # of a variable's scale
CLEAR_OF_ERROR = 100.0  # times the error bar of a value: a fall that no rounding explains
MAX_FALL_IN_VALUES = 100.0  # times the value itself: a fall that counts, whatever the scale
SEARCH_GROWTH = 8.0  # of the step along a gradient, until the value rises
PROJECTIONS = 8  # Gauss-Newton steps from a trial back onto the constraints
MAX_LINEAR_REACH = 10.0  # of the variables' scales: beyond it, those steps take a new Jacobian


@dataclass(frozen=True, slots=True)
class NewtonTest:
    """What the test found.

    Attributes
    ----------
    model : ReducedModel
        The curvature that was measured.
    reduction : float
        What Newton's step is predicted to gain.
    negligible : float
        The gain that does not count.
    is_complete : bool
        Whether every direction of the tangent space was measured.
    lower : Sample or None
        A feasible point that is clearly lower.
    promising : Sample or None
        One whose Lagrangian is far lower, but which could not be made feasible.
    is_explored : bool
        Whether the direction of least curvature is among those measured.
    """

    model: ReducedModel
    reduction: float
    negligible: float
    is_complete: bool
    lower: Sample | None
    promising: Sample | None
    is_explored: bool = False

    def is_settled(self) -> bool:
        """Return whether the whole model predicts a negligible reduction, and can be believed."""
        return self.is_complete and self.reduction <= self.negligible and self.model.is_smooth()


class LowerPoints:
    """Looks for a point that is as feasible as a sample, and lower by more than is `negligible`.

    A model only suggests where to evaluate. What counts is the values, among all that were seen.
    A row of such a point may be farther outside than the sample's by its `leeway`.
    """

    def __init__(
        self,
        model: ReducedModel,
        space: TangentSpace,
        leeway: Array,
        negligible: float,
        value_error: float,
    ) -> None:
        self._model, self._space, self._negligible = model, space, negligible
        self._value_error, self._newton = value_error, (0.0 * model.lagrangian.scales, 0.0, 0.0)
        self._lagrangian: Lagrangian = model.lagrangian
        self._problem = problem = model.lagrangian.problem
        self._sample = sample = model.lagrangian.sample
        self._multipliers = model.lagrangian.multipliers
        self._violations, self._leeway = problem.violations(sample.rows), leeway
        self._limits = np.where(self._multipliers > 0, problem.row_lower, problem.row_upper)

    def test(self, is_whole: bool, resolution: float) -> NewtonTest:
        """Evaluate wherever the model, which may span the `whole` space, predicts a lower value.

        Newton's step gains nothing that counts if it is within the relative `resolution` of x.
        """
        model, (move, reduction) = self._model, self._newton_step()
        to_bounds, to_limits, gap = self._gaps
        self._newton = move + 0.0 * to_bounds, reduction, gap
        trials, promising = self._descending_lines(), None
        if (reduction := reduction + gap) > self._negligible:
            move = move + to_bounds
            move += self._space.normal_step(to_limits - self._sample.jacobian.dot(to_bounds))
            magnitudes = np.minimum(np.abs(self._sample.x), 1.0)
            if abs(self._sample.value) > 2 * reduction:  # a minimum of zero has no digits to keep
                magnitudes = np.minimum(magnitudes, self._lagrangian.scales)
            closes_gap = gap <= self._negligible + 2 * self._sample.terms(move)[0]
            if is_whole and closes_gap and (np.abs(move) <= resolution * magnitudes).all():
                self._negligible += 2 * reduction
            else:
                trials.insert(0, move)
        lower = None
        for trial in trials:
            promising = self._search(trial) or promising
            if (lower := self.lowest_seen()) is not None:
                break
        is_complete = is_whole and all(line.is_resolved for line in model.lines)
        lower = lower or self.lowest_seen()
        return NewtonTest(model, reduction, self._negligible, is_complete, lower, promising)

    def downhill(self, gradient: Array) -> Sample | None:
        """Follow a projected gradient with growing steps, whatever the curvature is said to be."""
        move = self._space.tangent(-(self._lagrangian.scales**2) * gradient)
        return self.along(move, -dot(gradient, move))

    def along(self, move: Array, slope: float) -> Sample | None:
        """Follow a move that is to fall at this rate, with growing steps, until the value rises."""
        if not slope > 0:
            return None
        lagrangian, t = self._lagrangian, self.first_step(slope)
        longest = min(lagrangian.room(move), 1 / lagrangian.length(move))
        fall = self._fall_to(self._sample)
        while t <= longest * SEARCH_GROWTH:
            near = lagrangian.probe(min(t, longest) * move)
            if not fall < (fall := self._fall_to(near)):
                break
            self._projected(near)
            t *= SEARCH_GROWTH
        return self.lowest_seen()

    def first_step(self, slope: float) -> float:
        """Return the multiple of a move with this rate of fall that would be clearly lower."""
        return 2 * self._negligible / slope

    def inside_limits(self) -> Sample | None:
        """Step down the objective's gradient, along only those active limits that x is right on.

        A barrier prices limits that cannot all be reached, and so the step onto them fails.
        """
        if not self._newton[2] > self._negligible:
            return None
        problem, sample, space = self._problem, self._sample, self._space
        to_bounds, to_limits, _ = self._gaps
        is_short = np.abs(to_limits * self._multipliers) > self._negligible / DEPTH
        is_off = np.abs(to_bounds * self._lagrangian.gradient) > self._negligible / DEPTH
        space = TangentSpace(problem, sample, space.rows & ~is_short, space.held & ~is_off)
        move = space.tangent(-(self._lagrangian.scales**2) * sample.gradient)
        if (slope := -dot(sample.gradient, move)) > 0:
            self._lagrangian.probe(self.first_step(slope) * move)
        return self.lowest_seen()

    def among(self, points: Iterable[Sample]) -> Sample | None:
        """Move these points onto the active limits, until one is lower."""
        for near in points:
            self._projected(near)
            if (lower := self.lowest_seen()) is not None:
                return lower
        return None

    def down_saddle(self, move: Array) -> Sample | None:
        """Shorten a move that is to fall by 1, until a value bears out a good part of its fall.

        A way down that bends gains little on a straight line, so less than is negligible counts.
        """
        usual, lagrangian = self._negligible, self._lagrangian
        for fall in SADDLE_FALLS * usual:
            t = min(fall**0.5, lagrangian.room(move), 1 / lagrangian.length(move))
            self._negligible = min(fall / 4 + CLEAR_OF_ERROR * self._value_error, usual)
            self._projected(lagrangian.probe(t * move))
            if (lower := self.lowest_seen()) is not None:
                break
        self._negligible = usual
        return lower

    def beyond_limits(self, rows: Mask) -> Sample | None:
        """Step past the limits of these active rows, and then of those alone that still hold.

        A row that only touches its limit, as ``abs(x) >= 0`` does, has a false multiplier.
        """
        problem, multipliers = self._problem, self._multipliers
        for _ in range(2):
            if not (rows := rows & (multipliers != 0)).any():
                break
            changes = -DEPTH * self._negligible / np.where(rows, multipliers, np.inf)
            near = self._lagrangian.probe(self._space.normal_step(changes))
            rows = rows & (problem.violations(near.rows) == 0)
        return self.lowest_seen()

    def far_off(self, x0: Array) -> Sample | None:
        """Return Newton's point if it is a good part of a scale away, and as low as predicted.

        Then x has not settled, however small the gain. A variable that runs off never would.
        """
        (move, reduction, gap), x = self._newton, self._sample.x
        is_running = grown_variables(self._problem, x, x0) & (move * x > 0)
        if (
            self._lagrangian.length(move) < LONG_STEP
            or self._lagrangian.length(move * is_running) > LONG_STEP / 10
        ):
            return None
        self._negligible = reduction / 4 + gap + CLEAR_OF_ERROR * self._value_error
        self._projected(self._lagrangian.probe(move))
        return self.lowest_seen()

    def _newton_step(self) -> tuple[Array | float, float]:
        """Return the model's minimiser within the inactive limits, and its predicted reduction."""
        model = self._model
        if not model.lines:
            return 0.0, 0.0
        least = LEAST_CURVATURE * min(1.0, model.wanted / (DEPTH * self._negligible))
        moves, slopes = model.whitened(least)
        step = -slopes
        if dot(step, step) / 2 > self._negligible:  # or else the limits could only lessen it
            step = self._within_limits(moves, slopes)
        return step.dot(moves), -dot(slopes + step / 2, step)

    def _within_limits(self, moves: Array, slopes: Array) -> Array:
        """Minimise ``slopes @ z + z @ z / 2`` within the linearised limits that are not active."""
        problem, sample, is_idle = self._problem, self._sample, ~self._space.rows
        normals = np.vstack([sample.jacobian.dot(moves.T)[is_idle], moves.T])
        values = np.concatenate([sample.rows[is_idle], sample.x])
        below = values - np.concatenate([problem.row_lower[is_idle], problem.lower])
        above = np.concatenate([problem.row_upper[is_idle], problem.upper]) - values
        normals, slacks = np.vstack([normals, -normals]), np.append(below, above).clip(0)
        if not np.count_nonzero(slacks < normals.dot(slopes)):
            return -slopes
        distances = slacks / np.linalg.norm(normals, axis=1)
        near = np.argsort(distances)[:MOST_BLOCKING]
        near = near[distances[near] <= np.linalg.norm(slopes)]
        identity = np.eye(slopes.size)
        found = kernels.least_distance(identity, slopes, normals[near], slacks[near], 0.0, 0, 0)
        return -slopes if found is None else found[0]

    @cached_property
    def _gaps(self) -> tuple[Array, Array, float]:
        """How far the sample is inside its active bounds and rows, and what that costs."""
        problem, sample, gradient = self._problem, self._sample, self._lagrangian.gradient
        bounds = np.where(gradient > 0, problem.lower, problem.upper)
        to_bounds = np.where(self._space.held & self._space.is_at_bound, bounds - sample.x, 0.0)
        to_limits = self._limits - sample.rows
        to_limits = np.where(to_limits * self._multipliers < 0, to_limits, 0.0)
        return to_bounds, to_limits, -dot(gradient, to_bounds) - dot(self._multipliers, to_limits)

    def _descending_lines(self) -> list[Array]:
        """Return the measured moves that fell by enough, and the concave ones, stretched."""
        concave, deep = -LEAST_RESPONSE * self._model.wanted, -DEPTH * self._negligible
        moves = [
            line.move * max(1.0, (deep / line.rise()) ** 0.5)
            for line in self._model.lines
            if line.rise() < (0.0 if line.curvature < concave else -self._negligible)
        ]
        # Where the multipliers are not unique, each move alone may free only one of the rows.
        return [*moves, sum(moves[1:], moves[0])] if len(moves) > 1 else moves

    def _search(self, move: Array) -> Sample | None:
        """Backtrack along a move until a lower point has been seen.

        Return the last trial that stayed far lower while it could not be made feasible, if any.
        """
        promising = None
        for length in STEP_LENGTHS:
            near = self._projected(self._lagrangian.probe(length * move))
            if (lowest := self.lowest_seen()) is not None:
                if length == 1:
                    self._extrapolate(move, lowest)
                return None
            if self._fall_to(near) > FAR_LOWER * self._negligible:
                promising = near
        return promising

    def _extrapolate(self, move: Array, lowest: Sample) -> None:
        """Lengthen a move while that goes lower, since the model overrates a slight curvature."""
        for length in LONGER_STEPS:
            near = self._lagrangian.probe(length * move)
            if not self._fall_to(near) > self._fall_to(lowest):
                return
            self._projected(near)
            lowest = near

    def _projected(self, near: Sample) -> Sample:
        """Move a trial onto the active rows and any that it breaks, while it may be lower."""
        near, problem = self._onto(near, self._space), self._problem
        if not self._fall_to(near) > self._negligible or self.lowest_seen() is not None:
            return near
        # Dependent inequalities cannot all be met exactly, and need only hold.
        rows = problem.is_equality | (problem.violations(near.rows) > self._violations)
        if (self._space.rows & ~rows).any():
            self._onto(near, TangentSpace(problem, self._sample, rows, self._space.held))
        return near

    def _onto(self, near: Sample, space: TangentSpace) -> Sample:
        problem, sample, length = self._problem, self._sample, np.inf
        is_priced = (self._multipliers != 0) & space.rows
        for _ in range(PROJECTIONS):
            if not self._fall_to(near) > self._negligible or self.lowest_seen() is not None:
                break
            is_far = self._lagrangian.length(near.x - sample.x) > MAX_LINEAR_REACH
            if is_far and space.rows.any() and problem.differentiate_probe(near):
                sample, space = near, TangentSpace(problem, near, space.rows, space.held)
            inside = near.rows.clip(problem.row_lower, problem.row_upper)
            changes = np.where(is_priced, self._limits, inside) - near.rows
            rows = space.rows | (changes != 0)
            held = space.held | (near.x == problem.lower) | (near.x == problem.upper)
            if (rows != space.rows).any() or (held != space.held).any():
                space, length = TangentSpace(problem, sample, rows, held), np.inf
            correction = space.normal_step(changes)
            earlier, length = length, self._lagrangian.length(correction)
            if not 0 < length < earlier:
                break
            near = self._lagrangian.probe(near.x + correction - self._sample.x)
        return near

    def _fall_to(self, near: Sample) -> float:
        """Return how much lower a point would be on the active limits, to first order."""
        offsets = np.where(self._multipliers != 0, self._sample.rows - self._limits, 0.0)
        return dot(self._multipliers, offsets) - self._lagrangian.rise_to(near)

    def lowest_seen(self) -> Sample | None:
        """Return the lowest of all points so far, if it is feasible and clearly lower."""
        merit = self._sample.value + dot(np.abs(self._multipliers), self._violations)
        # A tiny value need not be a minimum of zero: it may lie far out on a likelihood's tail.
        least_fall = MAX_FALL_IN_VALUES * (abs(merit) + self._value_error)
        return self._problem.visited.lowest(merit - min(self._negligible, least_fall), self._merits)

    def _merits(self, outputs: Array) -> Array:
        """Price each violation by its multiplier, and twice over beyond the sample's own."""
        problem, outputs = self._problem, self._problem.screened(outputs)
        rows = outputs[:, 1:]
        violations = np.abs(rows - rows.clip(problem.row_lower, problem.row_upper))
        beyond = np.maximum(violations - self._violations, 0.0)
        merits = outputs[:, 0] + (violations + beyond).dot(np.abs(self._multipliers))
        return np.where((beyond <= self._leeway).all(axis=1), merits, np.inf)
