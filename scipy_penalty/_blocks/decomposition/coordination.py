"""Level 2: the steps that minimise psi(w), the sum of the blocks' minima, over the box of w.

The blocks return psi's Hessian with its value and gradient, so the steps are Newton's. Psi is flat
where a block follows its copies freely and bends where an active set changes, so they are damped.
"""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._engine.monitor import Budget, Monitor
from ..._linalg.arrays import largest
from ..._methods.auto import solve_with
from ..._problem.evaluation.function import Function
from ..._problem.problem import Problem
from ..._types import Array
from ..._verdict.kkt import Tolerances

SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
GOOD = 0.5  # with less of it, some copy has moved too far
BLAME = 0.1  # of the largest unforeseen rise in psi along one copy
SHARED_CUT = 0.8  # of every radius after a rejected move, in case the blame is misplaced
BLAMED_CUT, REJECTED_CUT = 0.5, 0.25  # a blamed copy's radius, over its accepted or rejected move
RADIUS_GROWTH = 2.0  # times an accepted move: the least radius for a copy that is not blamed
DAMPING_FACTOR = 4.0  # by which a good move lowers the damping
FIRST_DAMPING = 0.2  # times the gradient, so that it fades as Newton's method takes hold
LEAST_CURVATURE = 1e-8  # keeps the move finite where psi is flat
FIRST_RADIUS = 0.5  # of the copies' sizes
NOISE_MARGIN = 100.0  # times the values' noise: slopes measure a smaller change better
QUADRATIC_STEPS = 30  # the engine needs one, unless the box is degenerate


@dataclass(frozen=True)
class Model:
    """Psi near a point, in units in which the copies' sizes and the objective's scale are 1."""

    value: float
    noise: float
    slope_noise: float
    gradient: Array
    hessian: Array
    least: Array  # the box, as limits on a move
    most: Array

    @property
    def slope(self) -> float:
        """The largest entry of the projected gradient."""
        return largest((-self.gradient).clip(self.least, self.most))


class Newton:
    """Proposes moves of w, and adapts to how they turn out.

    The damping keeps copies with a weak pull from drifting along flat directions. Each copy also
    has a radius of its own, so that one that keeps meeting a kink does not hold back the rest.
    """

    def __init__(self, size: int) -> None:
        self._damping, self._radii = FIRST_DAMPING, np.full(size, FIRST_RADIUS)

    def move(self, model: Model) -> Array:
        """Return the minimiser of the damped model, within the box and the radii."""
        identity = np.eye(model.gradient.size)
        hessian = model.hessian + (self._damping * model.slope + LEAST_CURVATURE) * identity
        try:
            factor = linalg.cho_factor(hessian)
        except linalg.LinAlgError:
            lowest = linalg.eigvalsh(model.hessian, subset_by_index=(0, 0))[0]
            hessian += (2 * abs(lowest) + LEAST_CURVATURE * largest(hessian.ravel())) * identity
            factor = linalg.cho_factor(hessian)
        least, most = np.maximum(model.least, -self._radii), np.minimum(model.most, self._radii)
        move = linalg.cho_solve(factor, -model.gradient)
        if ((least <= move) & (move <= most)).all():
            return move
        return _minimise_in_box(model.gradient, hessian, least, most)

    def accepts(self, before: Model, move: Array, after: Model | None) -> bool:
        """Return whether a move lowered psi enough. `after` is None where psi is undefined."""
        slope, change = float(before.gradient @ move), np.inf
        if after is not None:
            change = after.value - before.value
            if abs(change) <= NOISE_MARGIN * (before.noise + after.noise):
                change = (slope + float(after.gradient @ move)) / 2  # the trapezoid rule
        predicted = slope + move @ before.hessian @ move / 2
        is_accepted = bool(change <= SUFFICIENT * slope)
        lengths = np.abs(move)
        grown = np.maximum(self._radii, RADIUS_GROWTH * lengths)
        radii = grown if is_accepted else self._radii * SHARED_CUT
        if is_accepted and change <= GOOD * predicted:
            self._damping /= DAMPING_FACTOR
        else:
            is_blamed = lengths > 0
            if after is not None:
                surprises = (after.gradient - before.gradient - before.hessian @ move) * move
                is_blamed &= surprises >= min(BLAME * surprises.max(), surprises.max())
            cut = BLAMED_CUT if is_accepted else REJECTED_CUT
            radii = np.where(is_blamed, cut * lengths, radii)
        self._radii = radii
        return is_accepted


def _minimise_in_box(gradient: Array, hessian: Array, least: Array, most: Array) -> Array:
    """Return the minimiser in a box of a strictly convex quadratic."""
    # The engine's tolerances suit a problem whose gradient and curvature are of order one.
    curvatures = hessian.diagonal()
    gain = largest(gradient * (-gradient / curvatures).clip(least, most)) or 1.0
    units = np.sqrt(gain / curvatures)
    slope, bend = gradient * units / gain, units[:, None] * hessian * units / gain
    quadratic = Function(
        "fun", lambda d: (slope + bend @ d / 2) @ d, lambda d: slope + bend @ d, lambda *_: bend,
        size=1,
    )  # fmt: skip
    problem = Problem(quadratic, [], least / units, most / units)
    problem.is_sparse = False
    with closing(Monitor(problem, Budget(steps=QUADRATIC_STEPS))) as monitor:
        outcome = solve_with("auglag", problem, np.zeros(units.size), Tolerances(), monitor)
    return units * outcome.sample.x
