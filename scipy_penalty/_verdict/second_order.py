"""Measure the curvature along the active constraints, and search wherever it may lead lower."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._linalg.arrays import dot, irregular, largest, row_maxima
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .apexes import lower_in_cone
from .bends import floor_points
from .derivatives import SlopeTest
from .diagnosis.multipliers import estimate_multipliers
from .directions import VANISHED, Directions
from .error_bars import error_bars
from .kkt import Standard, Tolerances
from .lines import Lagrangian
from .newton import LowerPoints, NewtonTest
from .outcome import Outcome
from .reduced_model import ReducedModel
from .saddles import along_edges, idle_row_signs
from .shelves import shelf_points
from .tangent import TangentSpace, active_set
from .trail import Trail
from .valleys import lower_in_valley
from .yardsticks import SHORT_PROBE, row_bends

SETTLED = 3e-3  # of the tolerance: a predicted reduction so small that it shows stationarity
IN_DOUBT = 100.0  # times the tolerance: an error that makes a small gradient poor evidence
RESPONSE = 50.0  # times the tolerance: a change of the Lagrangian over which a parabola fits
RESPONSE_IN_NOISE = 30.0  # times the error bar of a value, so that curvature stands out from it
FEW_DIRECTIONS = 4  # with more, that response grows as the norm of a random matrix does
RESPONSE_IN_HEADROOM = 1e-3  # of the most that the value could fall, where that is known
RESOLUTION = 1e-2  # of the tolerance: a relative move of x too short to be worth making
BEHIND = 1e-6  # relative: a move that is too short to show curvature, and long for a difference
MIN_TURN = 3e-5  # of the slopes' terms: a change of slope over that move which shows a kink
MIN_PRICE = 3e-5  # of the objective's variation: less may be left over from the last steps
PRICE_MARGIN = 10.0  # times the error of a slope along one direction: that of any one price


class SecondOrderTest:
    """The test of one feasible candidate.

    A lower point's rows may be farther outside than the candidate's by their `leeway`.
    """

    def __init__(
        self, problem: Problem, candidate: Outcome, standard: Standard, tolerances: Tolerances,
        slopes: SlopeTest, leeway: Array,
    ) -> None:  # fmt: skip
        self._problem, self._candidate, self._standard = problem, candidate, standard
        self._tolerances, self._slopes, self._leeway = tolerances, slopes, leeway
        sample, errors, scale = candidate.sample, standard.errors, standard.objective_scale
        self._are_small = candidate.measured.are_within(tolerances)
        # Residuals that pass only by their error bars are poor evidence too.
        is_plain = self._are_small and not errors.value_noise
        allowed = tolerances.optimality * (1.0 if is_plain else SETTLED) * scale
        # A limit whose price is within the error of a coarse derivative may not be active at all.
        least_price = max(PRICE_MARGIN * slopes.error, MIN_PRICE) * standard.objective_variation
        self._space, multipliers = active_set(
            problem, sample, candidate.multipliers, standard,
            max(allowed + errors.value, least_price), candidate.kink,
        )  # fmt: skip
        self._value_error = errors.value
        if errors.value > allowed:  # multipliers that have blown up would inflate the error bar
            fitted = error_bars(problem, sample, multipliers, None).value
            self._value_error = min(fitted, errors.value)
        self._negligible = allowed + self._value_error
        self._lagrangian = Lagrangian(problem, sample, multipliers, self._space.held)
        self._lagrangian.has_true_slopes &= not slopes.error
        self._lagrangian.suggested = problem.known_curvature(sample)
        self._model = ReducedModel(self._lagrangian, self._response())

    def run(self, start: Sample, x0: Array, trail: Trail, is_thorough: bool) -> NewtonTest:
        """Return the findings, for a solve from x0 whose first derivatives are those of `start`."""
        candidate, kink, model = self._candidate, self._candidate.kink, self._model
        directions = Directions(model, self._space, candidate.hessian)
        is_sharp = kink is not None and kink.is_sharp
        has_no_room = candidate.sample.value - self._problem.least_value <= self._negligible
        is_in_doubt = is_thorough or self._is_in_doubt()
        if not has_no_room:
            if is_in_doubt or not self._is_shown_by(trail):
                # Large residuals can pass only by a complete model.
                needs_whole = is_thorough or not self._are_small or self._slopes.error > 0
                directions.measure(self._negligible, needs_whole, is_in_doubt, not is_sharp)
            if not directions.is_whole:
                directions.measure_suspects(start, x0)
        search = self._search(model, self._space)
        test = search.test(
            directions.is_whole or has_no_room, RESOLUTION * self._tolerances.probing
        )
        lower = test.lower or next(
            filter(None, self._searches(directions, search, start, x0)), None
        )
        return replace(test, lower=lower, is_explored=directions.is_explored or has_no_room)

    def _searches(
        self, directions: Directions, search: LowerPoints, start: Sample, x0: Array
    ) -> Iterator[Sample | None]:
        """Yield what is found in each way down that Newton's step misses, the cheapest first."""
        problem, kink = self._problem, self._candidate.kink
        if directions.saddle is not None:
            yield search.down_saddle(directions.saddle)
        if kink is None:
            if not self._are_small:
                yield search.downhill(self._lagrangian.gradient)
            yield search.inside_limits()
            if not self._standard.errors.value_noise and (valley := directions.valley()):
                variation = self._standard.objective_variation
                yield search.among(
                    floor_points(self._lagrangian, valley, variation, self._negligible)
                )
            yield search.among(shelf_points(self._model, self._space, start, x0, self._negligible))
            yield search.far_off(x0)
        if problem.differences:
            is_differenced = problem.per_row(lambda each: each.jac is None).astype(bool)
            yield search.beyond_limits(is_differenced & ~problem.is_equality)
        if (beside := self._slopes.beside) is not None:
            yield self._lower_beside(beside)
            yield self._lower_repriced(beside)
        if kink is not None or beside is not None or problem.estimates.kinks:
            yield search.among(along_edges(self._lagrangian, self._space))
        yield from map(self._lower_repriced, self._concave_pieces(start))
        if self._is_on_apex():
            yield lower_in_cone(self._lagrangian, search)
        if kink is not None and kink.is_sharp:
            yield self._lower_across()

    def _response(self) -> float:
        """Return how much the Lagrangian is to change along each measured line."""
        standard, headroom = (
            self._standard,
            self._candidate.sample.value - self._problem.least_value,
        )
        response, clear = RESPONSE * self._tolerances.probing * standard.objective_scale, 1.0
        if standard.errors.value_noise:
            response *= SETTLED
            clear = max(self._space.dimension / FEW_DIRECTIONS, 1.0) ** 0.5
        response = min(response, RESPONSE_IN_HEADROOM * headroom)
        return response + RESPONSE_IN_NOISE * clear * self._value_error

    def _is_in_doubt(self) -> bool:
        error = largest(self._standard.errors.gradient * self._lagrangian.scales)
        allowed = IN_DOUBT * self._tolerances.optimality * self._standard.objective_variation
        return not self._are_small or self._slopes.error > 0 or error > allowed

    def _is_shown_by(self, trail: Trail) -> bool:
        """Return whether exact slopes leave nothing to gain, and the steps rule out a saddle."""
        lagrangian, space = self._lagrangian, self._space
        if not lagrangian.has_true_slopes or self._candidate.kink or self._problem.is_sparse:
            return False
        is_level = largest(lagrangian.gradient * lagrangian.scales * ~space.held) < self._negligible
        is_free = not idle_row_signs(lagrangian, space).any()  # a row can end a step on a saddle
        hessian, variation = self._candidate.hessian, self._standard.objective_variation
        return is_level and is_free and trail.spans(space, lagrangian.sample.x, hessian, variation)

    def _is_on_apex(self) -> bool:
        """Return whether a row at its limit has all but no slope beside its curvature."""
        problem, sample = self._problem, self._candidate.sample
        lengths = row_maxima(sample.jacobian, np.minimum(self._lagrangian.scales, 1.0))
        is_faint = lengths < SHORT_PROBE * np.maximum(self._standard.row_variations, 1.0)
        # At the very apex no row has a price, and the values' fall to zero may pass for noise.
        is_faint &= (self._candidate.multipliers != 0) | problem.is_noisy
        if not is_faint.any():
            return False
        return bool((lengths < SHORT_PROBE * row_bends(problem, sample))[is_faint].any())

    def _search(self, model: ReducedModel, space: TangentSpace) -> LowerPoints:
        return LowerPoints(model, space, self._leeway, self._negligible, self._value_error)

    def _lower_beside(self, beside: Sample) -> Sample | None:
        """Follow the gradient of the piece next to x, which may fall where x's own does not."""
        space, gradient = self._space, beside.lagrangian_gradient(self._lagrangian.multipliers)
        falls = gradient * (beside.x - self._candidate.sample.x) < 0
        # The free variables may have to make up for the others in the active rows.
        is_moved = falls | (~space.held & space.rows.any())
        onward = TangentSpace(self._problem, beside, space.rows, ~is_moved)
        return self._search(self._model, onward).downhill(gradient * falls)

    def _concave_pieces(self, start: Sample) -> list[Sample]:
        """Return a point on each side of x, if a value just behind it shows a concave kink.

        Rows and bounds may fix a variable exactly on a table's breakpoint, where no line moves it,
        and where differences and the test of slopes have looked only forwards.
        """
        problem, space, lagrangian = self._problem, self._space, self._lagrangian
        could_fix = space.rows
        if not problem.differences:  # a curved row meets a breakpoint only by chance
            turns = row_maxima(lagrangian.sample.jacobian - start.jacobian, lagrangian.scales)
            could_fix = could_fix & (turns == 0)
        if not could_fix.any():
            return []
        if (could_fix != space.rows).any():
            space = TangentSpace(problem, lagrangian.sample, could_fix, space.held)
        move = -BEHIND * irregular(space.held.size) * lagrangian.scales
        is_fixed = np.abs(space.tangent(move)) < VANISHED * np.abs(move)
        # A start behind x with the very same slope has shown that side already.
        is_same = start.lagrangian_gradient(lagrangian.multipliers) == lagrangian.gradient
        is_fixed &= ~(is_same & (start.x < lagrangian.sample.x + move))
        if not (move := move * (is_fixed & ~space.is_at_bound)).any():
            return []
        behind, terms = lagrangian.probe(move), lagrangian.sample.terms(move)
        allowed = MIN_TURN * (terms[0] + dot(np.abs(lagrangian.multipliers), terms[1:]))
        least = dot(lagrangian.gradient, move) - allowed - self._value_error
        if lagrangian.rise_to(behind) < least:
            return list(filter(problem.differentiate_probe, [behind, lagrangian.probe(-move)]))
        return []

    def _lower_repriced(self, beside: Sample) -> Sample | None:
        """Leave the limits that the slopes of a neighbouring piece would not hold x against."""
        problem = self._problem
        other = replace(self._candidate.sample, gradient=beside.gradient, jacobian=beside.jacobian)
        space, multipliers = active_set(
            problem, other, estimate_multipliers(problem, other), self._standard,
            self._negligible, None,
        )  # fmt: skip
        lagrangian = Lagrangian(problem, other, multipliers, space.held)
        search = self._search(ReducedModel(lagrangian, self._model.wanted), space)
        return search.downhill(lagrangian.gradient)

    def _lower_across(self) -> Sample | None:
        """Across a true kink the values rise both ways. Erratic gradients only imitate one."""
        standard, lagrangian = self._standard, self._lagrangian
        space, _ = active_set(
            self._problem, lagrangian.sample, lagrangian.multipliers, standard,
            self._negligible, None,
        )  # fmt: skip
        across = ReducedModel(lagrangian, self._model.wanted)
        Directions(across, space, None).measure_few()
        search = self._search(across, space)
        lower, kink = search.test(False, 0.0).lower, self._candidate.kink
        # Breakpoints that each hold one variable make no valley.
        has_ridges = kink is not None and kink.ridges.size > 0
        return lower or (lower_in_valley(lagrangian, space, search) if has_ridges else None)
