"""The inverse of the Lagrangian's Hessian along the active constraints, to three digits or more.

The certificate's model finds conjugate moves of the right lengths. They are then measured again at
half the length, time after time, and Richardson's extrapolation removes the third derivative. A
direction whose curvature fades as its move shrinks, as along a bent valley, is flat.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.arrays import check_fits, dense, largest
from .._types import Array, Mask
from .._verdict.directions import Directions
from .._verdict.error_bars import error_bars
from .._verdict.lines import Lagrangian
from .._verdict.reduced_model import LEAST_CURVATURE, ReducedModel
from .._verdict.tangent import TangentSpace
from .._verdict.yardsticks import Yardsticks
from .point import TOLERANCES, Point

RESPONSE = 1e-4  # of the objective's scale: far above what is left to gain at an answer
ABOVE_ERROR = 1e6  # times a value's error bar, since each halving costs a factor of four
MOST_RESPONSE = 1e-2  # of that scale or the value: a longer move would leave any parabola
LEAST_ABOVE_ERROR = 300.0  # times that error bar, without which the move would show nothing
HALVINGS = 8  # of the moves, at most
ACCURATE = 1e-4  # the relative change between two extrapolations at which they end
SHARPER = 3  # the halvings after which a flat direction is read
FADED = 0.2  # of a direction's first curvature
SETTLED = 0.5  # the relative change over those halvings, below which a curvature has a limit
INVOLVED = 0.3  # of a variable's move along the curved directions: its least along a flat one


@dataclass(frozen=True, slots=True)
class Spread:
    """The covariance, in factored form.

    Attributes
    ----------
    moves : ndarray
        Rows along which the Hessian is the identity, so that ``moves.T @ moves`` is its inverse.
    is_undetermined : ndarray
        The variables that take part in a direction without positive curvature.
    error : float
        The relative error of the curvature.
    offset : float
        The length of Newton's step from x, in standard deviations.
    """

    moves: Array
    is_undetermined: Mask
    error: float
    offset: float

    @property
    def covariance(self) -> Array:
        matrix = self.moves.T.dot(self.moves)
        matrix[self.is_undetermined], matrix[:, self.is_undetermined] = np.inf, np.inf
        return matrix


def measure_spread(point: Point) -> Spread:
    """Measure the whole tangent space."""
    size = point.sample.x.size
    check_fits("The covariance", max(size, point.multipliers.size), size, "Ask for an `interval`.")
    model = _first_model(point)
    if not model.lines:
        return Spread(np.zeros((0, size)), np.zeros(size, dtype=bool), 0.0, 0.0)
    basis = model.mixtures(LEAST_CURVATURE)
    levels = _Levels(model)
    curvatures, turn = np.linalg.eigh(levels.extrapolated(1, basis))
    is_flat = curvatures < FADED
    if is_flat.any():  # shorter moves show their directions better
        later, turn = np.linalg.eigh(levels.extrapolated(SHARPER, basis))
        is_flat &= ~(np.abs(later - curvatures) < SETTLED * curvatures)
    mixtures, moves = turn.T @ basis, model.moves
    curved = mixtures[~is_flat] / np.sqrt(np.minimum(curvatures[~is_flat], FADED) / FADED)[:, None]
    hessian, error = levels.best(curved)
    flat_parts = np.linalg.norm(mixtures[is_flat] @ moves, axis=0)
    is_undetermined = flat_parts > INVOLVED * np.linalg.norm(curved @ moves, axis=0)
    curvatures, turn = np.linalg.eigh(hessian)
    whitened = (turn / np.sqrt(np.abs(curvatures))).T @ curved @ moves
    offset = float(np.linalg.norm(whitened @ model.lagrangian.gradient))
    return Spread(whitened, is_undetermined, error, offset)


def _first_model(point: Point) -> ReducedModel:
    problem, multipliers = point.problem, point.multipliers
    sample = replace(point.sample, jacobian=dense(point.sample.jacobian))
    errors = error_bars(problem, sample, multipliers, None)
    yardsticks = Yardsticks(problem, sample, None, TOLERANCES.feasibility)
    standard = yardsticks.standard(point.outcome)
    scale = max(standard.objective_scale, min(standard.objective_variation, 1.0))
    most = max(MOST_RESPONSE * max(scale, abs(sample.value)), LEAST_ABOVE_ERROR * errors.value)
    wanted = min(max(RESPONSE * scale, ABOVE_ERROR * errors.value), most)
    model = ReducedModel(Lagrangian(problem, sample, multipliers), wanted)
    space = TangentSpace(problem, sample, point.space.rows, point.space.held, errors.jacobian)
    Directions(model, space, None).measure_basis()
    return model


class _Levels:
    """A model's Hessian as it shows at the full length of its moves, at half of that, and so on."""

    def __init__(self, model: ReducedModel) -> None:
        self._model, self._hessians = model, [model.hessian]

    def extrapolated(self, level: int, mixtures: Array) -> Array:
        """Return it in these mixtures of the moves, from one level and the next."""
        while len(self._hessians) < level + 2:
            t = 0.5 ** len(self._hessians)
            self._hessians.append(self._model.at_length(t).hessian / t**2)
        return mixtures @ (2 * self._hessians[level + 1] - self._hessians[level]) @ mixtures.T

    def best(self, mixtures: Array) -> tuple[Array, float]:
        """Return the extrapolation that the one before it bears out best, and their difference."""
        best, least = self.extrapolated(1, mixtures), np.inf
        for level in range(1, HALVINGS):
            latest = self.extrapolated(level, mixtures)
            error = largest((latest - self.extrapolated(level - 1, mixtures)).ravel())
            if not error < least:
                break  # noise has begun to outweigh what a shorter move gains
            best, least = latest, error
            if error < ACCURATE:
                break
        return best, least
