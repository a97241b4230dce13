"""Notice when steps are still accepted but lead nowhere."""

import numpy as np

from .model import Step
from .scaling import Point

WINDOW = 20  # steps; quasi-Newton methods can idle for a dozen and then recover
CUT = 0.9  # the violation or the stationarity must fall by this factor in a window
GAIN = 1e-7  # or the objective by this much, relatively
STILL = 1e-13  # a relative step that only moves the last bits


class ProgressWatch:
    """Compares each window of steps with the earlier ones."""

    def __init__(self) -> None:
        self._window: list[tuple[float, float, float]] = []
        self._records = np.inf, np.inf, np.inf
        self._still = 0

    def is_stuck(self, point: Point, step: Step) -> bool:
        """Return whether neither violation, stationarity nor objective has lately improved."""
        self._still = self._still + 1 if step.length < STILL else 0
        self._window.append((point.violation, max(step.stationarity, point.violation), point.value))
        if len(self._window) < WINDOW:
            return self._still > 3
        violation, error, value = np.median(self._window, axis=0)
        self._window.clear()
        old_violation, old_error, old_value = self._records
        self._records = violation, min(error, old_error), value
        return not (
            1e-9 < violation < CUT * old_violation
            or error < CUT * old_error
            or value < old_value - GAIN * abs(value)
        )
