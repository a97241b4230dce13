"""Hold the residuals' Jacobian against their values, and measure it again where it fails.

The moves are those of a fraction of a standard error, each conjugate to the earlier ones. So they
suit any units and any collinearity, and are as far above the model's noise as the data allow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dgeqrf

from .._linalg.arrays import dense, inward, irregular, unit_vector
from .._types import EPSILON, TINY, Array, Indices, Mask, Matrix
from .linearisation import Linearisation
from .secants import Secant, Surroundings, measure_secant

RESPONSE = 0.03  # standard errors: the length of each move
ABOVE_ROUGHNESS = 100.0  # times the residuals' own noise
ABOVE_GRAIN = 30.0  # times their change from one float of x to the next
MAX_RESPONSE = 2.0  # standard errors
ROUGHNESS_MARGIN = 5.0  # times that noise: the error that a slope is expected to have
ACCURACY = 3e-3, 0.08  # the least and the most of that, relative to the slope
MIN_RESPONSE = 1e-8  # of the model's terms, for a fit that leaves no scatter
MAX_ERROR = 1e-3  # of a change: how well a Jacobian must predict it
JUMP_LENGTHS = 6  # each half the last
MIN_JUMP, MAX_JUMP = 0.03, 10.0  # of a change: an error that matters, and one that is no jump
ABRUPT = 50.0  # times the error at half the length; a smooth model has 8
NEAR_BOUND = 1e-3  # of its scale: such a variable takes no part in another's move
MIN_NEW_SHARE = 0.3  # of a response: with less that the earlier moves lack, it is measured again
CONJUGATIONS = 4  # of one move
HEAVY_GAP = 1e3  # the factor by which a few rows outweigh all others, if they pin the curve
INVOLVED = 10.0  # times its error: a variable's least part in a move that draws no response
NO_RIDERS = np.zeros(0)


@dataclass(frozen=True, slots=True)
class Slopes:
    """A Jacobian that the values bear out.

    Attributes
    ----------
    is_as_given : bool
        Whether the one that was tested would have served.
    idle : ndarray
        The moves, as rows, along which no slope could be found. The Jacobian has none there.
    is_rough : ndarray
        For each of those, whether the residuals jump or scatter along it, and are not just level.
    idle_duals : ndarray
        For each, the row that gives its multiple in any move.
    error : float
        The largest of any slope that was found, relative to it.
    """

    jacobian: Matrix
    is_as_given: bool
    idle: Array
    is_rough: Mask
    idle_duals: Array
    error: float = 0.0

    @classmethod
    def as_given(cls, jacobian: Matrix) -> "Slopes":
        none = np.zeros((0, jacobian.shape[1]))
        return cls(jacobian, True, none, np.zeros(0, dtype=bool), none)


def taming(jacobian: Matrix, scales: Array) -> Array:
    """Return a factor for each row: 1, or less for a few that outweigh all the others."""
    sizes, factors = abs(jacobian).dot(scales), np.ones(jacobian.shape[0])
    top = np.sort(sizes[sizes > 0])[::-1][: scales.size + 1]
    if (gaps := (top[:-1] > HEAVY_GAP * top[1:]).nonzero()[0]).size:
        np.divide(top[gaps[-1] + 1], sizes, out=factors, where=sizes >= top[gaps[-1]])
    return factors


def surroundings(
    residuals: Callable[[Array], Array],
    here: Linearisation,
    box: tuple[Array, Array],
    scales: Array,
    roughness: float = 0.0,
    riders: Array = NO_RIDERS,
) -> Surroundings:
    """Return the residuals around a linearisation, with the response that suits their scatter.

    The function may return further entries, which count in no norm. `riders` has their values.
    """
    x, weights = here.x, here.weights * taming(here.jacobian, scales)
    scatter = norm(weights * here.residuals) / max(weights.size - x.size, 1) ** 0.5
    sizes = np.minimum(np.abs(x), scales)  # a far origin is subtracted without rounding
    terms = norm(weights * (abs(here.jacobian).dot(sizes) + np.abs(here.residuals))) + TINY
    response = min(max(RESPONSE * scatter, ABOVE_ROUGHNESS * roughness), MAX_RESPONSE * scatter)
    grain = norm(weights * abs(here.jacobian).dot(np.spacing(np.abs(x))))
    response = float(max(response, MIN_RESPONSE * terms, ABOVE_GRAIN * grain))
    accuracy = min(max(ROUGHNESS_MARGIN * roughness / response, ACCURACY[0]), ACCURACY[1])
    values, weights = np.append(here.residuals, riders), np.append(weights, 0.0 * riders)

    def change(move: Array) -> Array:
        """Far from zero a move is itself rounded. The slopes so far make up for that."""
        found = residuals(np.clip(x + move, *box)) - values
        found[: here.residuals.size] += here.jacobian.dot(move - ((x + move) - x))
        return found

    return Surroundings(
        change, x, *box, scales, weights, response, float(EPSILON * terms), accuracy
    )


def is_borne_out(around: Surroundings, jacobian: Matrix, is_small: bool) -> bool:
    """Test a Jacobian on one mixture of moves, each of which should draw the same response."""
    moves = conjugate_moves(around, jacobian) if is_small else _single_moves(around, jacobian)
    if moves is None:
        return False
    move = _mixture(around, moves) if is_small else moves[0]
    move = move * around.first_length(move, 1.0)
    move = (around.x + (move if around.room(move) > 1 else -move)) - around.x
    predicted, ahead = jacobian.dot(move), around.change(move)
    allowed = MAX_ERROR * around.size(predicted) - around.rounding
    if around.size(ahead - predicted) < allowed:
        return True
    found = around.parabola(move, ahead)
    return found is not None and around.size(found[0] - predicted) < allowed


def _mixture(around: Surroundings, moves: Array) -> Array:
    """Add up conjugate moves so that no variable's parts cancel, which would hide its column."""
    (order, free), moves = _order(around), irregular(len(moves))[:, None] * moves
    total = moves[free:].sum(axis=0)
    for move, variable in zip(moves[:free][::-1], order[:free][::-1], strict=True):
        total = total + (move if move[variable] * total[variable] >= 0 else -move)
    return total


def hidden_jump(around: Surroundings, jacobian: Array) -> float:
    """Return the size of a jump within a standard error, which short moves miss; or zero.

    As a move shrinks, the error of a smooth model fades steadily, and that of a jump all at once.
    """
    if (moves := conjugate_moves(around, jacobian)) is None:
        return 0.0
    move, longer = irregular(len(moves)).dot(moves), 0.0
    move = move * replace(around, response=around.response / RESPONSE).first_length(move, 1.0)
    for _ in range(JUMP_LENGTHS):
        if (found := around.parabola(move)) is None:
            break
        predicted = jacobian.dot(move)
        error, size = around.size(found[0] - predicted), around.size(predicted)
        if longer > ABRUPT * (error + around.rounding):
            return longer
        if not MIN_JUMP * size < error < MAX_JUMP * size:
            break
        move, longer = move / 2, error
    return 0.0


def _single_moves(around: Surroundings, jacobian: Matrix) -> Array:
    """Return one row, in which each variable moves as far as would give a response of about 1."""
    lengths = np.sqrt((jacobian * jacobian).T.dot(around.weights**2))
    signs = inward(around.x, around.lower, around.upper)
    return irregular(lengths.size)[None] * signs / np.where(lengths > 0, lengths, np.inf)


def conjugate_moves(around: Surroundings, jacobian: Array) -> Array | None:
    """Return moves, as rows, that draw orthonormal responses; None if the Jacobian is singular.

    A variable near a bound has a move of its own, off that bound.
    """
    signs = inward(around.x, around.lower, around.upper)
    if len(jacobian) < signs.size:
        return None
    order, free = _order(around)
    triangle = np.triu(dgeqrf(around.weights[:, None] * jacobian[:, order])[0][: order.size])
    triangle[free:, free:] = np.diag(norm(triangle[free:, free:], axis=0) * signs[order[free:]])
    if not triangle.diagonal().all():
        return None
    moves = np.empty(triangle.shape)
    moves[:, order] = solve_triangular(triangle, np.eye(order.size), check_finite=False).T
    return moves


def _order(around: Surroundings) -> tuple[Indices, int]:
    """Return the variables with those near a bound last, and how many are not."""
    gaps = np.minimum(around.x - around.lower, around.upper - around.x)
    is_near = gaps < NEAR_BOUND * around.scales
    return np.argsort(is_near, kind="stable"), int(np.count_nonzero(~is_near))


def measure_slopes(around: Surroundings, guess: Matrix) -> Slopes:
    """Measure the whole Jacobian. The `guess` only saves calls."""
    guess, (order, free) = np.nan_to_num(dense(guess)), _order(around)
    basis, moves, secants = _Basis(around), [], []
    for place, variable in enumerate(order.tolist()):
        move = unit_vector(order.size, variable) * around.scales
        move, secant = basis.measure(move, guess.dot(move))
        moves.append(move)
        secants.append(secant)
        if secant.is_resolved and place < free:
            basis.add(move, secant.slope)
    is_idle = np.array([not each.is_resolved for each in secants])
    errors, table = np.array([each.error for each in secants]), np.array(moves)
    slopes = np.array([each.slope for each in secants])
    misses = norm(around.weights * (table.dot(guess.T) - slopes), axis=1)
    sizes = norm(around.weights * slopes, axis=1)
    duals = np.empty(table.shape)
    duals[:, order] = solve_triangular(
        table[:, order], np.eye(order.size), lower=True, check_finite=False
    ).T
    # The error of a conjugation gives each variable a small part in an idle move.
    is_involved = np.abs(table) > INVOLVED * np.outer(errors, norm(basis.moves, axis=0))
    is_involved[np.arange(order.size), order] = True
    return Slopes(
        slopes.T.dot(duals),
        bool((misses <= MAX_ERROR * sizes + errors * is_idle).all()),
        (table * is_involved)[is_idle],
        np.array([each.is_rough for each in secants])[is_idle],
        duals[is_idle],
        float((errors[~is_idle] / sizes[~is_idle]).max(initial=0.0)),
    )


class _Basis:
    """Moves whose responses are orthonormal, as Gram and Schmidt would make them."""

    def __init__(self, around: Surroundings) -> None:
        self._around = around
        self.moves, self._responses = (
            np.zeros((0, around.x.size)),
            np.zeros((0, around.weights.size)),
        )

    def measure(self, move: Array, guess: Array) -> tuple[Array, Secant]:
        """Return a move made conjugate to the others, and the slope along it."""
        around, (conjugate, response) = self._around, self._conjugate(move, guess)
        for _ in range(CONJUGATIONS):
            move, secant = conjugate, measure_secant(around, conjugate, float(norm(response)))
            conjugate, response = self._conjugate(move, secant.slope)
            if norm(response) >= MIN_NEW_SHARE * around.size(secant.slope):
                break
        else:  # the earlier moves explain each response, however small
            secant = Secant(0.0 * secant.slope, around.size(secant.slope) + secant.error, False)
        return move, secant

    def add(self, move: Array, slope: Array) -> None:
        move, response = self._conjugate(move, slope)
        self.moves = np.vstack([self.moves, move / norm(response)])
        self._responses = np.vstack([self._responses, response / norm(response)])

    def _conjugate(self, move: Array, slope: Array) -> tuple[Array, Array]:
        response = self._around.weights * slope
        parts = self._responses.dot(response)
        return move - parts.dot(self.moves), response - parts.dot(self._responses)
