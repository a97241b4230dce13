"""The line search: backtracking on the true merit function, along a corrected arc."""

import numpy as np

from .._linalg.arrays import all_finite, largest
from .._step.model import Merit, ModelSolver, Step
from .._step.scaling import Point, ScaledProblem
from .._types import Array
from .inward import InwardAim

SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
NOISE_MARGIN = 3.0  # standard deviations by which it is relaxed (Berahas, Byrd and Nocedal, 2019)
TRIALS = 20
LINEAR, LINEAR_TRIALS, SHORT = 1.2, 3, 1e-3  # within this factor, this often, and below this move
SHORTEST_CUT, LONGEST_CUT = 0.1, 0.5  # safeguards on the interpolated share
UNDEFINED_CUT = 0.3  # with nothing to interpolate
FIRST_RADIUS = 10.0  # the longest first trial, in units of the variables' sizes
RADIUS_GROWTH = 4.0  # the next first trial is at most this many times the last move
RADIUS_CUT = 0.1  # though the limit falls by no more than this factor at once
RESOLUTION = 1e-13  # a shorter relative move only changes the last bits
COARSE_RESOLUTION = 1e-9  # forward differences say nothing about moves far shorter than their own
LAST_BITS = 1e-13, 1e-9  # by which the least penalty leaves linear equalities; users read them
UNBENT = 1e-9  # an error in the rows, relative to the move, that is rounding and not curvature
WALL = 1e6  # a rise in the scaled objective that is no value, but a sign of failure
VIOLATION_CAP = 10.0  # times the violation at the start


class LineSearch:
    """Tries points on ``x + t d + t² e``, where e corrects for the curvature of the rows.

    A trial at which anything is NaN or infinite is simply too long.

    Attributes
    ----------
    radius : float
        The longest move that is tried, which follows the moves that were accepted.
    """

    def __init__(self, scaled: ScaledProblem, solver: ModelSolver, start: Point) -> None:
        self._scaled, self._problem, self._solver = scaled, scaled.problem, solver
        self.radius = FIRST_RADIUS
        self._aim = None if scaled.has_equalities else InwardAim(scaled, solver)
        self._most_violation = VIOLATION_CAP * max(1.0, start.violation, scaled.feasible)
        coarse = self._problem.differences and not self._problem.estimates.is_central
        self._resolution = COARSE_RESOLUTION if coarse else RESOLUTION

    def run(self, point: Point, step: Step, merit: Merit) -> tuple[Point, float] | None:
        """Return an acceptable point with its derivatives, and the t that gave it."""
        noise = self.noise(point, step, merit)
        if not (merit.slope < noise and step.length > 0):
            return None
        share = first = min(1.0, self.radius / step.length)
        bend: Array | None = None
        direction, last_rate, linear = step.direction, 0.0, 0
        if self._aim is not None and share == 1:
            direction = self._aim.direction(point, step)
        elif LAST_BITS[0] < largest(step.misses) < LAST_BITS[1] and not self._problem.differences:
            direction = direction + self._solver.correction(step.misses)
        for _ in range(TRIALS):
            x = point.x + (direction if share == 1 else share * direction)
            trial = self._scaled.evaluate(x if bend is None else x + share**2 * bend)
            value = merit(trial.value, trial.rows, share)
            wanted = merit.reference + SUFFICIENT * share * merit.slope + noise
            if -np.inf < value <= wanted and trial.violation <= self._most_violation:
                if self._problem.differentiate(trial.sample):
                    least = self.radius if share == first else RADIUS_CUT * self.radius
                    self.radius = max(RADIUS_GROWTH * share * step.length, least)
                    if self._aim is not None and share == 1:
                        self._aim.learn(step, trial)
                    return self._scaled.attach(trial), share
                value = np.nan
            elif bend is None and (fix := self._correction(point, step, trial, share)) is not None:
                # Its effect is predictable, so a hopeless correction costs no evaluation.
                rows = trial.rows + point.jacobian.dot(fix)
                expected = merit(trial.value + point.gradient.dot(fix), rows, share)
                if _has_failed(point, trial) or not expected > wanted:
                    bend = fix / share**2
                    continue
            excess = value - merit.start - share * merit.slope
            # A smooth function's excess falls with the square of the move. If it falls only in
            # proportion, the slope is wrong or x is on a kink, and no shorter move will do.
            is_linear = (
                value > merit.start and last_rate / LINEAR < excess / share < last_rate * LINEAR
            )
            if (
                linear := (linear + 1) * is_linear
            ) >= LINEAR_TRIALS and share * step.length < SHORT:
                break
            last_rate = excess / share
            if 0 < excess < np.inf:
                share *= min(max(-0.5 * share * merit.slope / excess, SHORTEST_CUT), LONGEST_CUT)
            else:
                share *= UNDEFINED_CUT
            if share * step.length < self._resolution * point.size:
                break
        return None

    def noise(self, point: Point, step: Step, merit: Merit) -> float:
        """Return the rise in merit that rounding or the functions' own noise may explain."""
        problem, scaled = self._problem, self._scaled
        noise = 10 * problem.objective.resolution * (abs(point.value) + largest(step.multipliers))
        if (measured := problem.noise_at(point.sample)) is not None:
            weights = np.append(1.0, scaled.user_multipliers(step.multipliers))
            if (pins := problem.estimates.pins) is not None:
                weights[1:] -= pins.multipliers
            deviation = float(np.linalg.norm(weights * measured.deviation))
            noise += NOISE_MARGIN * scaled.objective_factor * deviation
        if scaled.row_noise.any():  # the penalty on a row's noise counts too
            worse = point.rows + scaled.row_noise * np.where(point.rows > 0, scaled.is_equality, -1)
            noise += max(merit(point.value, worse, 0.0) - merit.start, 0.0)
        return noise

    def _correction(self, point: Point, step: Step, trial: Point, share: float) -> Array | None:
        """Return the second-order correction at a rejected trial, unless it is too long."""
        error = trial.rows - point.rows - share * (step.rows - point.rows)
        if self._problem.region.guards:
            # Bend twice as far as a keep_feasible row does, so that short arcs stay inside.
            error = np.nan_to_num(error)
            error -= self._scaled.kept * np.abs(error)
        elif not all_finite(trial.rows):
            return None
        elif _has_failed(point, trial):  # perhaps because it needs the inequalities to hold
            error -= np.abs(error) * (self._scaled.floor == 0)
        if largest(error) <= UNBENT * share * step.length:
            return None
        correction = self._solver.correction(error)
        return correction if 0 < largest(correction) <= share * step.length else None


def _has_failed(point: Point, trial: Point) -> bool:
    return not trial.value < point.value + WALL * max(1.0, point.slope * point.size)
