"""Notice when steps are still accepted but lead nowhere."""

import numpy as np

from .model import Step
from .scaling import Point

WINDOW = 15  # steps; quasi-Newton methods can idle for a dozen and then recover
CUT = 0.8  # the violation or the KKT error must fall by this factor in a window
GAIN = 1e-7  # or the objective by this much, relatively
NEGLIGIBLE = 1e-7  # a scaled violation whose further fall is no progress
STILL = 1e-13  # a relative step that only moves the last bits
ALLOWANCE, ALLOWANCE_PER_VARIABLE = 200, 3  # steps, after which a fresh start is more promising


class ProgressWatch:
    """Compares each window of steps with the earlier ones."""

    def __init__(self, variables: int) -> None:
        self._allowance = ALLOWANCE + ALLOWANCE_PER_VARIABLE * min(variables, 200)
        self._window: list[tuple[float, float, float]] = []
        self._records = np.inf, np.inf, np.inf
        self._still = 0

    def is_overdue(self, steps: int) -> bool:
        """Return whether a descent has taken far more steps than converging ones do."""
        return steps >= self._allowance

    def is_stuck(self, point: Point, step: Step) -> bool:
        """Return whether neither violation, KKT error nor objective has lately improved."""
        self._still = self._still + 1 if step.length < STILL else 0
        self._window.append((point.violation, max(step.stationarity, point.violation), point.value))
        if len(self._window) < WINDOW:
            return self._still > 3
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
