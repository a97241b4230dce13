"""Recognise a kink: a place where a continuous function's slope jumps, as in abs and max."""

import numpy as np

from ..._linalg.arrays import centred, largest
from ..._types import ROUNDING, Array, Mask
from ..points import nearby_move
from ..problem import Problem
from ..sample import Sample

LOPSIDED = 0.25  # the ratio of the two tangents' errors; 1 for a parabola, 0.5 for a cubic
PLAIN_TURN = 0.02  # of the slopes: the least change over a step that is looked into
SHORT = 0.1  # a relative move over which a smooth function is nearly a parabola
ON_TANGENT = 0.1  # of the way to the chord; a smooth function is at least 0.36 of the way there
SPANS = np.array([1e-3, 1e-4, 1e-5, 1e-6])  # relative
STEADY = 2.0  # a kink's change of slope is the same on two of those; a bend's differs by 10
LEAST_TURN = 1e-4  # of the slopes
MOST_BEND = 1e4  # a curvature that may explain such an error
SIDESTEP = 6.0  # difference steps from a kink, so that few of them cross it
SIDESTEPS = 5  # tries, each farther off
ONE_PIECE = 1e-4  # of the predicted change: an error that shows differences from several pieces


def tangent_errors(earlier: Sample, later: Sample) -> tuple[Array, Array, Array]:
    """Return how far each output is above the other point's tangent, at each; and the rounding."""
    move, rise = later.x - earlier.x, later.outputs - earlier.outputs
    rounding = ROUNDING * (np.abs(later.outputs) + later.terms(later.x)) + 1e-6 * later.terms(move)
    return later.change(move) - rise, rise - earlier.change(move), rounding


def are_lopsided(at_earlier: Array, at_later: Array, rounding: Array) -> Mask:
    """Return the outputs whose tangent errors suggest a kink between two points."""
    less, more = (f(np.abs(at_earlier), np.abs(at_later)) for f in (np.minimum, np.maximum))
    return (less < LOPSIDED * more) & (more > rounding)


def learn_kink_between(problem: Problem, earlier: Sample, later: Sample) -> bool:
    """Return whether a step crossed a kink. If in doubt, a value where tangents meet tells."""
    at_earlier, at_later, rounding = tangent_errors(earlier, later)
    move, turns = later.x - earlier.x, at_earlier + at_later
    shares = np.abs(turns) / (earlier.terms(move) + later.terms(move))
    is_suspect = are_lopsided(at_earlier, at_later, rounding) & (shares > PLAIN_TURN)
    is_suspect &= (at_earlier * at_later > 0) & np.append(
        True, _are_near_limits(problem, later, move)
    )
    if not np.count_nonzero(is_suspect):
        return False
    output = int(np.argmax(np.where(is_suspect, shares, 0.0)))
    share = at_earlier[output] / turns[output]
    x = problem.region.clip(earlier.x + share * move)
    tangent = earlier.outputs + share * earlier.change(move)
    above = (problem.evaluate(x).outputs - tangent)[output]
    if not abs(above) < ON_TANGENT * share * abs(at_later[output]):
        return False
    problem.known.note_kinks({output: float(np.sign(turns[output]))})
    return True


def learn_kinks_at(problem: Problem, sample: Sample) -> bool:
    """Return whether x lies on a kink, by how the slope changes across it on several spans."""
    x, sizes, region = sample.x, problem.sizes(sample.x), problem.region
    direction = nearby_move(problem, x, SPANS[0] * sizes * np.sign(centred(x.size)))
    # Only a variable with room on both sides can cross a kink.
    direction *= region.clip(x - direction) == x - direction
    if not direction.any():
        return False
    turns, widths = [], []
    for share in SPANS / SPANS[0]:
        ahead, behind = [problem.evaluate(x + s * direction).outputs for s in (share, -share)]
        ahead, behind = problem.known.failures.screened_near(
            sample.outputs, np.array([ahead, behind])
        )
        turns.append((ahead + behind - 2 * sample.outputs) / share)
        widths.append((np.abs(ahead - sample.outputs) + np.abs(behind - sample.outputs)) / share)
    long, short = np.array(turns[:-1]), np.array(turns[1:])
    rounding = ROUNDING * (np.abs(sample.outputs) + sample.terms(x)) * SPANS[0] / SPANS[1:, None]
    is_steady = (long / short < STEADY) & (short / long < STEADY) & (long * short > 0)
    is_steady &= np.abs(short) > np.maximum(rounding, LEAST_TURN * np.array(widths[1:]))
    # Noise, or a jump, grows tenfold at each shorter span, and may be steady once by chance.
    is_kinked = is_steady.any(axis=0) & (
        np.abs(short[-1]) < STEADY**2 * (np.abs(short) * is_steady).max(axis=0)
    )
    signs = np.sign((short * is_steady).sum(axis=0))
    problem.known.note_kinks({int(k): float(signs[k]) for k in is_kinked.nonzero()[0]})
    return bool(is_kinked.any())


def learn_kinks_from_cuts(problem: Problem, earlier: Sample, later: Sample) -> None:
    """Note further outputs that look kinked. A cut does a smooth inequality no harm."""
    at_earlier, at_later, rounding = tangent_errors(earlier, later)
    is_kinked = are_lopsided(at_earlier, at_later, rounding)
    move, turns = later.x - earlier.x, at_earlier + at_later
    shares, length = np.abs(turns) / later.terms(move), largest(move / problem.sizes(later.x))
    is_plain = shares > LEAST_TURN
    if length > SPANS[0]:  # an equality needs better evidence, since a cut would hold it back
        is_plain[1:] &= ~problem.is_equality | ((shares[1:] > PLAIN_TURN) & (length < SHORT))
    found = (is_kinked & is_plain).nonzero()[0]
    problem.known.note_kinks({int(k): float(np.sign(turns[k])) for k in found})


def on_one_piece(problem: Problem, sample: Sample, seed: int, is_on_kink: bool) -> Sample | None:
    """Return this sample or one just beside it, with derivatives that belong to a single piece.

    On a kink, each variable's difference may belong to another piece, and the mixture to none.
    """
    if not problem.differences:
        return sample if problem.differentiate(sample) else None
    x, found, sizes = sample.x, None, problem.sizes(sample.x)
    steps = problem.difference_groups[0].step_lengths(sizes)
    for attempt in range(int(is_on_kink), SIDESTEPS):
        aside, test = (centred(x.size, seed + 2 * attempt + k) / 0.2 for k in range(2))
        move = problem.region.fitted(x, SIDESTEP * 2.5**attempt * steps * aside)
        near = problem.evaluate(problem.region.clip(x + move)) if attempt else sample
        if not (near.is_defined and problem.differentiate(near)):
            continue
        move, found = problem.region.fitted(near.x, steps * test), near
        error = problem.evaluate(near.x + move).outputs - near.outputs - near.change(move)
        rounding = ROUNDING / 10 * (np.abs(near.outputs) + near.terms(near.x))
        allowed = (
            ONE_PIECE * near.terms(steps) + rounding + MOST_BEND * np.sum((steps / sizes) ** 2)
        )
        if not (np.abs(error) > allowed)[list(problem.known.kinks)].any():
            break
    return found


def _are_near_limits(problem: Problem, sample: Sample, move: Array) -> Mask:
    room = np.minimum(sample.rows - problem.row_lower, problem.row_upper - sample.rows)
    return room < sample.terms(move)[1:]
