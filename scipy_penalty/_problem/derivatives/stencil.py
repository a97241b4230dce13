"""What a central difference shows besides the slopes, and the steps that this suggests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._types import TINY, Array, Mask

SIGNIFICANT = 3.0  # standard deviations by which an estimate must stand out from its noise
LONGEST_STEP = 0.1  # relative
LEAST_CURVATURE = 0.05  # of an output's variation: the third derivative to expect where none shows


@dataclass(frozen=True, slots=True)
class Stencil:
    """The parabolas through the values at x and at two steps along each variable."""

    slopes: Array
    curvatures: Array
    steps: Array
    others: Array
    count: int = 1  # of the stencils that this is the mean of

    @classmethod
    def through(cls, first: Array, steps: Array, second: Array, others: Array) -> "Stencil":
        """Fit the parabolas, given the slopes of the secants over the two steps."""
        gaps = np.where(steps == others, np.inf, steps - others)
        curvatures = 2 * (first - second) / gaps
        return cls(first - curvatures * steps / 2, curvatures, steps, others)

    @classmethod
    def mean(cls, stencils: Sequence["Stencil"]) -> "Stencil":
        """Average stencils whose steps are about those of the first."""
        slopes = np.mean([each.slopes for each in stencils], axis=0)
        curvatures = np.mean([each.curvatures for each in stencils], axis=0)
        return cls(slopes, curvatures, stencils[0].steps, stencils[0].others, len(stencils))

    @property
    def slope_gains(self) -> Array:
        """The standard deviation of each slope, for a noise of 1."""
        a, b = self.steps, self.others
        return self._gains(b / (a * (b - a)), a / (b * (a - b)))

    def clear_curvatures(self, noise: Array) -> Array:
        """Return the magnitudes of the second derivatives, less what noise can explain."""
        a, b = self.steps, self.others
        gains = self._gains(2 / (a * (a - b)), 2 / (b * (b - a)))
        return np.maximum(np.abs(self.curvatures) - SIGNIFICANT * noise[:, None] * gains, 0.0)

    def best_steps(self, noise: Array, scales: Array, matters: Mask, count: int) -> Array:
        """Return the steps that balance noise against truncation, for the outputs that matter.

        An output's third derivative is taken to be its second over the variable's scale, so that
        the error of a step h is ``noise / h + curvature * h² / (6 scale)`` (Shi, Xie, Xuan and
        Nocedal, 2022, *Adaptive finite-difference interval estimation for noisy derivative-free
        optimization*).
        """
        curvatures = self.clear_curvatures(noise) * scales**2
        variations = (np.abs(self.slopes) * scales + curvatures).max(axis=1) + noise + TINY
        weights = matters / variations
        worst = np.maximum((weights[:, None] * curvatures).max(axis=0), LEAST_CURVATURE)
        relative = np.cbrt((weights * noise).max() / count**0.5 / worst)
        return scales * np.minimum(relative, LONGEST_STEP)

    def _gains(self, one: Array, other: Array) -> Array:
        """Return the noise of a sum with these weights at the two steps; zero if x is fixed."""
        squares = (one**2 + other**2) / self.count + (one + other) ** 2  # the value at x is shared
        return np.nan_to_num(np.sqrt(squares), posinf=0.0)
