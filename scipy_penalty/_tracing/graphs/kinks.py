"""Find the kinks that a new variable with smooth rows can stand for exactly.

``t = max(a, b)`` may be relaxed to ``t >= a, t >= b`` if no output could gain by a larger t. That
is shown by the signs of the operations after it, over the intervals that the bounds allow. Where
those operations are flat, t may rest above both pieces, so an answer must be tested for that.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Array, Indices, Mask
from ..recording.tape import ELEMENTWISE
from .program import Batch, Program

INCREASING = (
    "sqrt", "exp", "expm1", "log", "log1p", "atan", "sinh", "tanh", "asinh", "erf", "fmax", "plus",
)  # fmt: skip
SAFEGUARD = 1e-6  # a constant piece this near 0 or 1, but not at it, only keeps a logarithm finite
BOUND_MARGIN = 0.01  # relative; a bound that the box implies must not take the box's multiplier


@dataclass(frozen=True)
class Lifts:
    """The slots that become variables, and a row ``slot >= piece`` for each of their pieces.

    Attributes
    ----------
    least : ndarray
        The lower bound of each, which takes the place of any constant piece.
    owners : ndarray
        For each of the `pieces`, the place of its slot.
    are_all : bool
        Whether no kink is left, but for safeguards.
    has_safeguards : bool
        Whether any of those is left.
    """

    slots: Indices
    least: Array
    pieces: Indices
    owners: Indices
    are_all: bool
    has_safeguards: bool = False


def find_lifts(program: Program, box: tuple[Array, Array], wants: tuple[Mask, Mask]) -> Lifts:
    """Return the lifts, given which outputs gain by being lower, and which by being higher."""
    slots, least, pieces, owners, count, are_all, has_safeguards = [], [], [], [], 0, True, False
    if not any(batch.operation == "max" for batch in program.batches):
        none = np.zeros(0, dtype=int)
        return Lifts(none, np.zeros(0), none, none, are_all=True)
    low, high = _intervals(program, *box)
    down, up = np.zeros((2, program.length), dtype=bool)
    down[program.outputs[wants[0]]], up[program.outputs[wants[1]]] = True, True
    for batch in reversed(program.batches):
        lower, higher = down[batch.outputs], up[batch.outputs]
        if batch.operation == "max":
            is_kink = (lower | higher) & ~_have_one_piece(
                low[batch.arguments], high[batch.arguments]
            )
            is_safeguard = is_kink & _are_safeguards(program, batch)
            is_kink &= ~is_safeguard
            has_safeguards |= bool(is_safeguard.any())
            is_lifted, are_all = is_kink & ~higher, are_all and not (is_kink & higher).any()
            # A kink that stays is flat on one side, where a new variable beneath it would rest.
            higher = higher | (is_kink & ~is_lifted)
            lower = lower | (is_kink & ~is_lifted)
            arguments = batch.arguments[:, is_lifted]
            slots.append(batch.outputs[is_lifted])
            constants = np.where(arguments < 0, program.constants[arguments], batch.data)
            implied = low[slots[-1]]
            margins = BOUND_MARGIN * np.where(implied == 0, 1.0, np.abs(implied))
            least.append(np.maximum(constants.max(axis=0), implied - margins))
            pieces.append(arguments[arguments >= 0])
            owners.append(count + (arguments >= 0).nonzero()[1])
            count += slots[-1].size
        _pass_back(batch, lower, higher, (down, up), (low, high))
    chosen, bounds, rows, places = map(np.concatenate, (slots, least, pieces, owners))
    return Lifts(chosen, bounds, rows, places, are_all, has_safeguards)


def _have_one_piece(low: Array, high: Array) -> Mask:
    """Return which maxima have a piece that no other exceeds in the box, and so are no kinks."""
    is_other = np.arange(len(low))[:, None] != low.argmax(axis=0)
    return np.asarray(np.where(is_other, high, -np.inf).max(axis=0) <= low.max(axis=0))


def _are_safeguards(program: Program, batch: Batch) -> Mask:
    sizes = np.abs(program.constants[batch.arguments])
    distances = np.minimum(sizes, np.abs(sizes - 1))
    return np.asarray(
        ((batch.arguments < 0) & (distances > 0) & (distances <= SAFEGUARD)).any(axis=0)
    )


def _pass_back(
    batch: Batch, lower: Mask, higher: Mask, wants: tuple[Mask, Mask], ends: tuple[Array, Array]
) -> None:
    """Mark the arguments that gain by being lower, or higher, if the outputs do."""
    arguments, (down, up) = batch.arguments, wants
    if batch.operation in ("linear", "dense"):
        rising, falling = ((batch.data * sign > 0).T.astype(float) for sign in (1, -1))
        lower, higher = (
            each.reshape(-1, *arguments.shape[1:]).astype(float) for each in (lower, higher)
        )
        down[arguments[rising @ lower + falling @ higher > 0]] = True
        up[arguments[rising @ higher + falling @ lower > 0]] = True
    elif batch.operation == "solve":
        down[arguments] = up[arguments] = True
    else:
        may_rise, may_fall = _directions(batch.operation, ends[0][arguments], ends[1][arguments])
        down[arguments[(may_rise & lower) | (may_fall & higher)]] = True
        up[arguments[(may_rise & higher) | (may_fall & lower)]] = True


def _directions(operation: str, low: Array, high: Array) -> tuple[Mask, Mask]:
    """Return whether the result may rise with each argument, and whether it may fall."""
    slopes = np.ones((2, *low.shape))  # the least and the greatest, in their signs alone
    if operation in ("minus", "negative"):
        slopes[:, -1] = -1.0
    elif operation == "times":
        slopes[:] = low[::-1], high[::-1]
    elif operation in ("square", "hypot"):
        slopes[:] = low, high
    elif operation == "rdivide":
        is_regular = (low[1] >= 0) | (high[1] <= 0)
        slopes[:, 0] = low[1], high[1]
        slopes[:, 1] = np.where(is_regular, [-high[0], -low[0]], [[-1.0], [1.0]])
    elif operation == "constpow":
        slopes[:, 0] = np.where(low[0] >= 0, low[1], [[-1.0], [1.0]])
    elif operation not in (*INCREASING, "max"):
        slopes[0] = -1.0
    return slopes[1] > 0, slopes[0] < 0


def _intervals(program: Program, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return limits on every slot. A lifted kink has no upper one, so no kink is given any."""
    low, high = program.constants.copy(), program.constants.copy()
    low[: program.variables], high[: program.variables] = lower, upper
    with np.errstate(all="ignore"):
        for batch in program.batches:
            least, most = _image(batch, low[batch.arguments], high[batch.arguments])
            low[batch.outputs] = np.fmax(np.ravel(least), -np.inf)
            high[batch.outputs] = np.fmin(np.ravel(most), np.inf)
    return low, high


def _image(batch: Batch, low: Array, high: Array) -> tuple[Array | float, Array | float]:
    operation = batch.operation
    if operation == "max":
        most = np.where(_have_one_piece(low, high), high.max(axis=0), np.inf)
        return np.maximum(low.max(axis=0), batch.data), most
    if operation == "linear":
        rising, falling = (batch.data.multiply(batch.data * sign > 0).tocsr() for sign in (1, -1))
        rising.eliminate_zeros()
        falling.eliminate_zeros()
        return rising @ low + falling @ high, rising @ high + falling @ low
    if operation in INCREASING:
        return ELEMENTWISE[operation](*low), ELEMENTWISE[operation](*high)
    if operation == "minus":
        return low[0] - high[1], high[0] - low[1]
    if operation == "negative":
        return -high[0], -low[0]
    if operation in ("times", "rdivide"):
        other = (
            (low[1], high[1])
            if operation == "times"
            else np.where(low[1] * high[1] > 0, [1 / high[1], 1 / low[1]], [[-np.inf], [np.inf]])
        )
        corners = np.nan_to_num(
            [a * b for a in (low[0], high[0]) for b in other], posinf=np.inf, neginf=-np.inf
        )
        return corners.min(axis=0), corners.max(axis=0)
    if operation in ("square", "hypot"):
        return 0.0, np.inf
    if operation == "constpow":
        return np.where(low[0] >= 0, 0.0, -np.inf), np.inf
    return -np.inf, np.inf
