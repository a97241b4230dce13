"""The line search: backtracking on the true merit function, along a corrected arc."""

import numpy as np

from .._linalg.arrays import all_finite, largest
from .._step.model import Merit, ModelSolver, Step
from .._step.scaling import Point, ScaledProblem
from .._types import Array
from .inward import InwardAim

SUFFICIENT = 1e-4  # Armijo's fraction of the predicted reduction
NOISE_MARGIN = 3.0  # standard deviations by which it is relaxed (Berahas, Byrd and Nocedal, 2019)
TRIALS = 20  # step lengths; the cuts below reach rounding level in about as many
LINEAR = 1.2  # the factor within which the merit's excess counts as proportional to the step length
LINEAR_TRIALS = 3  # in a row with such an excess, which then is no accident
SHORT = 1e-3  # a scaled move below which curvature cannot explain it either
SHORTEST_CUT = 0.1  # the usual lower safeguard on an interpolated step length
LONGEST_CUT = 0.5  # the usual upper one
UNDEFINED_CUT = 0.3  # with nothing to interpolate
FIRST_RADIUS = 10.0  # the longest first trial, in units of the variables' sizes
RADIUS_GROWTH = 4.0  # the next first trial is at most this many times the last move
RADIUS_CUT = 0.1  # though the limit falls by no more than this factor at once
RESOLUTION = 1e-13  # a shorter relative move only changes the last bits
COARSE_RESOLUTION = 1e-9  # forward differences say nothing about moves far shorter than their own
LAST_BITS = 1e-13, 1e-9  # by which the least penalty leaves linear equalities; users read them
STRAIGHT = 1e-9  # an error in the rows, relative to the move, that is rounding and not curvature
WALL = 1e6  # a rise in the scaled objective that is no value, but a sign of failure
VIOLATION_CAP = 10.0  # times the violation at the start


class LineSearch:
    """Tries points on ``x + alpha d + alpha² e``, where e is the second-order correction.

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

    def run(
        self, point: Point, step: Step, merit: Merit, most_cuts: int = TRIALS
    ) -> tuple[Point, float] | None:
        """Return an acceptable point with its derivatives, and its step length."""
        noise = self.noise(point, step, merit)
        if not (merit.slope < noise and step.length > 0):
            return None
        alpha = first = min(1.0, self.radius / step.length)
        correction: Array | None = None
        direction, last_rate, linear = step.direction, 0.0, 0
        if self._aim is not None and alpha == 1:
            direction = self._aim.direction(point, step)
        elif LAST_BITS[0] < largest(step.misses) < LAST_BITS[1] and not self._problem.differences:
            direction = direction + self._solver.correction(step.misses)
        for _ in range(TRIALS):
            x = point.x + (direction if alpha == 1 else alpha * direction)
            trial = self._scaled.evaluate(x if correction is None else x + alpha**2 * correction)
            value = merit(trial.value, trial.rows, alpha)
            wanted = merit.reference + SUFFICIENT * alpha * merit.slope + noise
            if -np.inf < value <= wanted and self._is_tolerable(point, trial):
                if self._problem.differentiate(trial.sample):
                    least = self.radius if alpha == first else RADIUS_CUT * self.radius
                    self.radius = max(RADIUS_GROWTH * alpha * step.length, least)
                    if self._aim is not None and alpha == 1:
                        self._aim.learn(step, trial)
                    return self._scaled.attach(trial), alpha
                value = np.nan
            elif (
                correction is None
                and (fix := self._correction(point, step, trial, alpha)) is not None
            ):
                # Its effect is predictable, so a hopeless correction costs no evaluation.
                rows = trial.rows + point.jacobian.dot(fix)
                expected = merit(self._expected_value(point, trial, fix), rows, alpha)
                if _has_failed(point, trial) or not expected > wanted:
                    correction = fix / alpha**2
                    continue
            if (most_cuts := most_cuts - 1) < 0:
                break
            excess = value - merit.start - alpha * merit.slope
            # A smooth function's excess falls with the square of the move. If it falls only in
            # proportion, the slope is wrong or x is on a kink, and no shorter move will do.
            rate = excess / alpha
            is_linear = value > merit.start and last_rate / LINEAR < rate < last_rate * LINEAR
            linear, last_rate = linear + 1 if is_linear else 0, rate
            if linear >= LINEAR_TRIALS and alpha * step.length < SHORT:
                break
            if 0 < excess < np.inf:
                alpha *= min(max(-0.5 * alpha * merit.slope / excess, SHORTEST_CUT), LONGEST_CUT)
            else:
                alpha *= UNDEFINED_CUT
            if alpha * step.length < self._resolution * point.size:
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
        if largest(scaled.row_noise):  # the penalty on a row's noise counts too
            worse = point.rows + scaled.row_noise * np.where(point.rows > 0, scaled.is_equality, -1)
            noise += max(merit(point.value, worse, 0.0) - merit.start, 0.0)
        return noise

    def _is_tolerable(self, point: Point, trial: Point) -> bool:
        """Return whether a trial that lowers the merit may be taken."""
        return trial.violation <= self._most_violation

    def _expected_value(self, point: Point, trial: Point, fix: Array) -> float:
        return trial.value + point.gradient.dot(fix)

    def _correction(self, point: Point, step: Step, trial: Point, alpha: float) -> Array | None:
        """Return the second-order correction at a rejected trial, unless it is too long."""
        error = trial.rows - point.rows - alpha * (step.rows - point.rows)
        if self._problem.region.guards:
            # Correct a keep_feasible row's curvature twice over, so that short arcs stay inside.
            error = np.nan_to_num(error)
            error -= self._scaled.kept * np.abs(error)
        elif not all_finite(trial.rows):
            return None
        elif _has_failed(point, trial):  # perhaps because it needs the inequalities to hold
            error -= np.abs(error) * (self._scaled.floor == 0)
        if largest(error) <= STRAIGHT * alpha * step.length:
            return None
        correction = self._solver.correction(error)
        return correction if 0 < largest(correction) <= alpha * step.length else None


def _has_failed(point: Point, trial: Point) -> bool:
    return not trial.value < point.value + WALL * max(1.0, point.slope * point.size)
