"""The Lagrangian's slopes and Hessian over one set of moves, and the covariance that they give."""

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import centred, irregular, largest
from .._types import TINY, Array, Mask
from .._verdict.lines import Lagrangian
from .extrapolation import MAX_ERROR, MAX_SILENT_ERROR
from .surface import Surface

MAX_SETTLED_ERROR = MAX_SILENT_ERROR / 3  # with more, the curvature is measured again
MIN_SIGNIFICANCE = 3.0  # error bars above zero, for a curvature to count
MAX_NOISE_GAIN = 300.0  # from the values to a curvature: with more, noise does not explain an error
MAX_CENTRING = 10.0  # moves: a longer step to the minimum is not trusted
MAX_CENTRED_STEP = 0.03  # moves: with a longer one, the centre is not a minimum
MAX_FLAT_STRETCH = 100.0  # of a move that has shown no curvature, from one stencil to the next
MIN_WALL_STRETCH = 0.1  # the same of one that has met a wall, which may be a pole of any height
# These are relative to the curvature that the moves are meant to have.
MIN_CURVATURE = 1e-9  # the eigenvalues are no more accurate
MIN_SETTLED_CURVATURE = 1e-3  # a move with less is too short to show whether its valley bends
MIN_WALL = 0.03  # with more, a longer move would only climb the wall of its valley
MIN_BENT_WALL = 5.0  # over a move of the meant curvature, in a valley that counts as bent
FLAT_SHARES = 0.03, 0.1  # of a variable's moves along the curved directions; see `_involved`


@dataclass(frozen=True, slots=True)
class Spread:
    """The covariance, in factored form.

    Attributes
    ----------
    moves : ndarray
        Rows along which the Hessian is the identity, so that ``moves.T @ moves`` is its inverse.
    steps : ndarray
        For each, the multiple over which it was measured.
    is_undetermined : ndarray
        The variables that take part in a direction without positive curvature.
    errors : ndarray
        The relative error of each variable's standard error.
    centre : ndarray
        Where it was measured: near the minimum, if that is near x.
    to_minimum : ndarray
        Newton's step from there, or nothing if that is too long to trust.
    offset : float
        The length of Newton's step from x, in standard deviations.
    is_minimum : bool
        Whether the values show x to be one, as nearly as any figure needs.
    rise : float
        That of the Lagrangian over the moves on which it was measured.
    noise : float
        The standard deviation of the Lagrangian's values.
    is_noise_bound : bool
        Whether that explains the errors.
    refutes_gradient : bool
        Whether the given derivatives showed a curvature that the values do not have.
    flats : tuple of ndarray
        The directions without positive curvature.
    """

    moves: Array
    steps: Array
    is_undetermined: Mask
    errors: Array
    centre: Array
    to_minimum: Array
    offset: float = 0.0
    is_minimum: bool = False
    rise: float = 0.0
    noise: float = 0.0
    is_noise_bound: bool = False
    refutes_gradient: bool = False
    flats: tuple[Array, ...] = ()

    @property
    def error(self) -> float:
        return largest(self.errors)

    @property
    def is_withheld(self) -> Mask:
        return ~(self.errors <= MAX_ERROR)

    @property
    def covariance(self) -> Array:
        matrix = self.moves.T.dot(self.moves)
        for marked, entry in (self.is_withheld, np.nan), (self.is_undetermined, np.inf):
            matrix[marked], matrix[:, marked] = entry, entry
        return matrix


class Stencil:
    """One measurement, read in the Hessian's eigenvectors. Values along each of those test it.

    Attributes
    ----------
    noise : float
        The scatter of the values over these moves.
    is_curved : ndarray
        The eigenvectors whose curvature is positive beyond doubt.
    """

    def __init__(self, surface: Surface, lagrangian: Lagrangian, moves: Array, size: float) -> None:
        """Measure over moves that are meant to have a curvature of this `size`."""
        self._centre, self._moves, self._size = lagrangian.sample.x, moves, size
        self.noise = surface.noise(self._centre, generic(len(moves), 0) @ moves)
        slopes, hessian = surface.derivatives(lagrangian, moves, self.noise, size)
        is_known = np.isfinite(hessian.errors)
        self._errors = np.where(is_known, hessian.errors, size)
        self._curvatures, turn = np.linalg.eigh(np.where(is_known, hessian.values, 0.0))
        self._turn, self._slopes = turn.T, turn.T @ np.nan_to_num(slopes.values)
        self._slope_errors = np.sqrt(self._turn**2 @ np.fmin(slopes.errors, size) ** 2)
        self._misses, self._walls = self._tested(surface)
        self._bars = self._error_along(self._turn)
        least = np.maximum(MIN_SIGNIFICANCE * self._bars, MIN_CURVATURE * size)
        is_positive = self._curvatures > least
        is_bent = self._walls * size > MIN_BENT_WALL * self._curvatures**2
        # Beside the floor of a level valley, its bend shows as a curvature of about this much.
        offsets = (np.abs(self._slopes) + self._slope_errors) / self._curvatures**0.5
        self._bends = 2 * np.linalg.norm(offsets[is_positive & ~is_bent]) * self._walls**0.5
        self.is_curved = is_positive & ~(
            is_bent & (self._curvatures < MIN_SIGNIFICANCE * self._bends)
        )

    def is_centred(self) -> bool:
        """Return whether the way to the minimum is too short to matter, or lost in the noise."""
        if (np.abs(self._slopes) <= self._slope_errors)[self.is_curved].all():
            return True
        is_short = largest(self._newton()) <= MAX_CENTRED_STEP
        return is_short and bool((self._bends <= MAX_SETTLED_ERROR * self._curvatures).all())

    def is_exhausted(self) -> bool:
        """Return whether other moves could show no more."""
        has_room = self._walls < MIN_WALL * self._size
        is_weak = ~self.is_curved | (self._curvatures < MIN_SETTLED_CURVATURE * self._size)
        return not (is_weak & has_room).any()

    def minimum(self) -> Array:
        """Return the model's, or the centre if that is too far off to trust."""
        mixture = self._newton()
        return self._centre + (largest(mixture) <= MAX_CENTRING) * mixture @ self._moves

    def next_moves(self) -> Array:
        """Return the eigenvectors, at the lengths that should give the meant curvature."""
        stretches = self._stretches()
        stretches = np.where(self.is_curved, stretches, np.minimum(stretches, MAX_FLAT_STRETCH))
        return stretches[:, None] * self._turn @ self._moves

    def spread(self) -> Spread:
        is_curved, roots = self.is_curved, self._curvatures[self.is_curved] ** 0.5
        mixtures = self._turn[is_curved] / roots[:, None]
        moves = mixtures @ self._moves
        variances = (moves**2).sum(axis=0)
        errors = self._error_along(moves.T @ mixtures) / (2 * variances + TINY)
        is_undetermined = np.zeros(variances.size, dtype=bool)
        for k in (~is_curved).nonzero()[0]:
            is_involved = self._involved(k, (self._size * variances) ** 0.5)
            if not is_involved.any():  # its move was too short to show anything
                errors[variances > 0] = np.inf
            elif self._bars[k] <= MAX_ERROR * self._size:
                is_undetermined |= is_involved
            else:  # it may be as curved as any other
                errors[is_involved] = np.inf
        errors[is_undetermined] = 0.0
        clear = np.maximum(np.abs(self._slopes) - self._slope_errors, 0.0)
        falls = clear + np.maximum(-self._curvatures - MIN_SIGNIFICANCE * self._bars, 0.0)
        worst = max(np.median(self._errors), largest(self._misses))
        return Spread(
            moves, roots, is_undetermined, errors, self._centre, self.minimum() - self._centre,
            offset=float(np.linalg.norm(clear[is_curved] / roots)),
            is_minimum=largest(falls) <= MAX_CENTRED_STEP * self._size,
            flats=tuple(self._turn[~is_curved] @ self._moves),
            rise=self._size / 2, noise=self.noise,
            is_noise_bound=worst <= MAX_NOISE_GAIN * self.noise,
        )  # fmt: skip

    def _tested(self, surface: Surface) -> tuple[Array, Array]:
        """Return by how much the values along each eigenvector miss its curvature, and its wall.

        The wall is what a whole move shows beyond its curvature, as where a valley bends away.
        """
        by_values, misses, walls = surface.around(self._centre, False), [], []
        for move, curvature in zip(self._turn @ self._moves, self._curvatures, strict=True):
            found = surface.derivatives(by_values, move[None], self.noise, self._size)[1]
            value, error = found.values.item(), found.errors.item()
            misses.append(abs(value - curvature) - error if error < np.inf else self._size)
            walls.append(abs(by_values.line_at(move).curvature - value) - 2 * error)
        return np.maximum(misses, 0.0), np.nan_to_num(walls, nan=self._size).clip(0.0)

    def _newton(self) -> Array:
        return -(self._slopes / self._curvatures)[self.is_curved] @ self._turn[self.is_curved]

    def _stretches(self) -> Array:
        curvatures = np.maximum(np.abs(self._curvatures) + self._bars, MIN_CURVATURE * self._size)
        to_walls = np.maximum((self._size / self._walls) ** 0.25, MIN_WALL_STRETCH)
        return np.minimum((self._size / curvatures) ** 0.5, to_walls)

    def _involved(self, k: int, reach: Array) -> Mask:
        """Return the variables in a flat direction, given how far the curved ones move them.

        A variable's part must matter once the direction is stretched as far as it is known to be
        flat. It must also exceed what errors mix in of the curved directions.
        """
        parts, curvature = np.abs(self._turn[k] @ self._moves), self._curvatures[k]
        blur = MIN_SIGNIFICANCE * (largest(self._errors.ravel()) + abs(curvature)) / self._size
        # Beside the minimum it is coupled to them, which lowers its curvature by the square.
        blur += ((MIN_SIGNIFICANCE**2 * max(-curvature, 0.0) + self._bars[k]) / self._size) ** 0.5
        least = max(FLAT_SHARES[0] / max(self._stretches()[k], 1.0), min(blur, FLAT_SHARES[1]))
        return np.asarray(parts > least * reach)

    def _error_along(self, mixtures: Array) -> Array:
        """Return that of the curvature along each mixture of the moves."""
        squares = self._errors**2 * (2 - np.eye(len(self._errors)))
        measured = np.sqrt(((mixtures**2 @ squares) * mixtures**2).sum(axis=1))
        return np.maximum(measured, (mixtures @ self._turn.T) ** 2 @ self._misses)


def generic(count: int, seed: int) -> Array:
    """Return a unit vector in no special direction."""
    vector = np.sign(centred(count, seed)) * irregular(count, seed)
    return vector / np.linalg.norm(vector)
