"""The options that SUMT and the flow share."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..form import Point
from ..inner import InnerOptions
from ..interior import Barrier


@dataclass(frozen=True, kw_only=True)
class Schedule(InnerOptions):
    """How the barrier's weight r falls."""

    initial_r: float | str = 1.0
    final_r: float = 1e-24
    reduction: float = 0.1

    def first_r(self, barrier: Barrier, weights: Array | float, start: Point) -> float:
        """Return `initial_r`; for ``"gradient"``, the r that minimises U's gradient at the start.

        The thesis does not guard that rule. Where it gives no positive number, r is 1.
        """
        if not isinstance(self.initial_r, str):
            return self.initial_r
        push = barrier(start.g, weights)[1] @ start.jacobian
        r = float(start.sample.gradient @ push / (push @ push))
        return r if 0 < r < np.inf else 1.0

    def is_last(self, r: float) -> bool:
        return r * np.sqrt(self.reduction) < self.final_r  # whichever way r was rounded

    @property
    def reason(self) -> str:
        return f"r reached `final_r` = {self.final_r:g}"
