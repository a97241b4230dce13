"""The errors in the KKT conditions that are put down to the functions, and not to the point."""

from dataclasses import dataclass

import numpy as np

from .._problem.knowledge.noise import lagrangian_noise
from .._problem.problem import Problem
from .._types import Array

ROW_MARGIN = 4.0  # standard deviations of noise that a row may be off by
SLOPE_MARGIN = 3.0  # and that an entry of the Lagrangian's gradient may be
FEW = 12  # entries; with more, that margin grows as the largest of n normal draws does
GAIN_MARGIN = 3.0  # and that the objective could still fall by
MOST_ROW_SHARE = 1e-2  # of a row's variation: more is not noise but a jump
MOST_ROW_NOISE = 1e-3  # in the user's units, for a row that hardly varies


@dataclass(frozen=True, slots=True)
class Roughness:
    """What the measured noise does to a point's conditions, as the latest differences show."""

    rows: Array  # how far each row may be off
    gain: float  # the fall in the objective that is lost in noise
    slope_noise: Array  # the standard deviation of each entry of the Lagrangian's gradient
    bends: Array  # the Lagrangian's second derivatives, as far as they stand out from the noise
    objective_bends: Array | None  # the objective's own, if it is differenced

    @classmethod
    def of(cls, problem: Problem, multipliers: Array) -> "Roughness | None":
        """Return None unless rough functions are differenced, with a stencil for each variable."""
        known, n = problem.known, problem.lower.size
        if not (known.is_rough and problem.differences):
            return None
        noise, weights = problem.per_output(known.noise), np.append(1.0, np.abs(multipliers))
        variance, bends, own = np.zeros(n), np.zeros(n), None
        for differences in problem.difference_groups:
            stencil = differences.stencil
            if stencil is None:
                return None
            outputs = np.r_[tuple(problem.outputs_of[f] for f in differences.group.members)]
            variance += np.sum((weights * noise)[outputs] ** 2) * stencil.slope_gains**2
            clear = stencil.clear_bends(noise[outputs])
            bends += weights[outputs].dot(clear)
            own = clear[0] if outputs[0] == 0 else own
        most = np.maximum(MOST_ROW_SHARE * problem.per_row(known.variation), MOST_ROW_NOISE)
        rows = np.minimum(ROW_MARGIN * noise[1:], most)
        gain = GAIN_MARGIN * lagrangian_noise(problem, multipliers)
        return cls(rows, gain, np.sqrt(variance), bends, own)

    def slopes(self, most_bends: Array | float) -> Array:
        """Return how large each entry of the Lagrangian's gradient may be.

        That includes a slope along which the curvature leaves no visible gain. Only so much of the
        curvature counts, since the floor of a valley bends far less than any one variable shows.
        """
        unseen = np.sqrt(2 * self.gain * np.minimum(self.bends, most_bends))
        growth = np.sqrt(np.log(max(self.slope_noise.size, FEW)) / np.log(FEW))
        return growth * SLOPE_MARGIN * self.slope_noise + unseen
