"""What a central difference shows besides the slopes, and the steps that this suggests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._types import TINY, Array, Mask

SIGNIFICANT = 3.0  # standard deviations by which an estimate must stand out from its noise
LONGEST_STEP = 0.1  # relative
LEAST_BEND = 0.05  # of an output's variation: the third derivative to expect where none shows


@dataclass(frozen=True, slots=True)
class Stencil:
    """The parabolas through the values at x and at two steps along each variable."""

    slopes: Array
    bends: Array  # second derivatives
    steps: Array
    others: Array
    count: int = 1  # of the stencils that this is the mean of

    @classmethod
    def through(cls, first: Array, steps: Array, second: Array, others: Array) -> "Stencil":
        """Fit the parabolas, given the slopes of the secants over the two steps."""
        gaps = np.where(steps == others, np.inf, steps - others)
        bends = 2 * (first - second) / gaps
        return cls(first - bends * steps / 2, bends, steps, others)

    @classmethod
    def mean(cls, stencils: Sequence["Stencil"]) -> "Stencil":
        """Average stencils whose steps are about those of the first."""
        slopes = np.mean([each.slopes for each in stencils], axis=0)
        bends = np.mean([each.bends for each in stencils], axis=0)
        return cls(slopes, bends, stencils[0].steps, stencils[0].others, len(stencils))

    @property
    def slope_gains(self) -> Array:
        """The standard deviation of each slope, for a noise of 1."""
        a, b = self.steps, self.others
        return self._gains(b / (a * (b - a)), a / (b * (a - b)))

    def clear_bends(self, noise: Array) -> Array:
        """Return the magnitudes of the second derivatives, less what noise can explain."""
        a, b = self.steps, self.others
        gains = self._gains(2 / (a * (a - b)), 2 / (b * (b - a)))
        return np.maximum(np.abs(self.bends) - SIGNIFICANT * noise[:, None] * gains, 0.0)

    def best_steps(self, noise: Array, sizes: Array, matters: Mask, count: int) -> Array:
        """Return the steps that balance noise against truncation, for the outputs that matter.

        An output's third derivative is taken to be its second over the variable's size, so that
        the error of a step h is ``noise / h + bend * h² / (6 size)`` (Shi, Xie, Xuan and Nocedal,
        2022, *Adaptive finite-difference interval estimation for noisy derivative-free
        optimization*).
        """
        bends = self.clear_bends(noise) * sizes**2
        variations = (np.abs(self.slopes) * sizes + bends).max(axis=1) + noise + TINY
        weights = matters / variations
        worst_bends = np.maximum((weights[:, None] * bends).max(axis=0), LEAST_BEND)
        shares = np.cbrt((weights * noise).max() / count**0.5 / worst_bends)
        return sizes * np.minimum(shares, LONGEST_STEP)

    def _gains(self, one: Array, other: Array) -> Array:
        """Return the noise of a sum with these weights at the two steps; zero if x is fixed."""
        squares = (one**2 + other**2) / self.count + (one + other) ** 2  # the value at x is shared
        return np.nan_to_num(np.sqrt(squares), posinf=0.0)
