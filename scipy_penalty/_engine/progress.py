"""Notice when steps are still accepted but lead nowhere."""

import numpy as np

from .._linalg.arrays import dot, largest, room
from .._step.model import Step
from .._step.scaling import GRADIENT_NORM, Point, ScaledProblem

WINDOW = 15  # steps; quasi-Newton methods can idle for a dozen and then recover
CUT = 0.8  # the violation or the KKT error must fall by this factor in a window
GAIN = 1e-7  # or the objective by this much, relatively
NEGLIGIBLE = 1e-7  # a scaled violation whose further fall is no progress
STILL = 1e-13  # a relative step that only moves the last bits
STILL_STEPS = 3  # such steps in a row, after which no longer one will come
ALLOWANCE = 200  # steps, after which a fresh start is more promising
ALLOWANCE_PER_VARIABLE = 3  # more, since BFGS learns one direction in a step
OUTGROWN = 1e6  # a scaled gradient or variable that calls for a new scaling
BLOWN_UP = 1e8  # multipliers that feed on the curvature they create never come back
NO_CUT = 0.99  # a step that leaves more of the squared violation does nothing for it
STATIONARY = 1e-5  # the relative slope of a violation that no step will cut


class ProgressWatch:
    """Follows one descent, comparing each window of steps with the earlier ones."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self._scaled = scaled
        self._allowance = ALLOWANCE + ALLOWANCE_PER_VARIABLE * min(scaled.units.size, ALLOWANCE)
        self._window: list[tuple[float, float, float]] = []
        self._records = np.inf, np.inf, np.inf
        self._still = 0

    def is_outgrown(self, point: Point, steps: int) -> bool:
        """Return whether the descent has run far longer, or far farther, than suits its scaling."""
        return steps >= self._allowance or point.slope > OUTGROWN or point.size > OUTGROWN

    def is_stuck(self, point: Point, step: Step) -> bool:
        """Return whether the descent is locally infeasible, or has lately improved nothing."""
        if (
            step.is_elastic
            and point.violation > self._scaled.feasible
            and self._is_locally_infeasible(point, step)
        ):
            return True
        self._still = self._still + 1 if step.length < STILL else 0
        self._window.append((point.violation, max(step.stationarity, point.violation), point.value))
        return self._still > STILL_STEPS or (len(self._window) == WINDOW and self._has_idled())

    def _is_locally_infeasible(self, point: Point, step: Step) -> bool:
        force = largest(step.multipliers) * min(point.violation, 1.0)
        if force > BLOWN_UP * max(1.0, point.slope / GRADIENT_NORM):
            return True
        scaled = self._scaled
        left = scaled.violations(step.rows)
        if dot(left, left) <= NO_CUT * point.violation**2:
            return False
        slope = point.transposed.dot(scaled.violations(point.rows)) / point.violation
        gaps = room(point.x, slope, scaled.lower, scaled.upper)
        reach = np.minimum(gaps, np.maximum(1.0, np.abs(point.x)))
        return largest(slope * reach) < STATIONARY * min(point.violation, 1.0)

    def _has_idled(self) -> bool:
        violation, error, value = (sorted(c)[WINDOW // 2] for c in zip(*self._window, strict=True))
        self._window.clear()
        old_violation, old_error, old_value = self._records
        self._records = violation, min(error, old_error), value
        if violation < NEGLIGIBLE and value > old_value + GAIN * abs(value):
            return True  # paying in the objective for feasibility beyond the tolerance
        return not (
            NEGLIGIBLE < violation < CUT * old_violation
            or error < CUT * old_error
            or value < old_value - GAIN * abs(value)
        )
