"""Recognise a kink: a place where a continuous function's slope jumps, as in abs and max."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._linalg.arrays import centred, irregular, largest
from ..._types import EPSILON, ROUNDING, Array, Mask
from ..points import nearby_move
from ..problem import Problem
from ..sample import Sample

LOPSIDED = 0.25  # the ratio of the two tangents' errors; 1 for a parabola, 0.5 for a cubic
PLAIN_TURN = 0.02  # of the slopes: the least change over a step that is looked into
SHORT = 0.1  # a relative move over which a smooth function is nearly a parabola
BRIEF = 1e-5, 2e-2  # relative moves over which a smooth function is a cubic, yet above rounding
UNEVEN, OFF_CUBIC = 0.8, 0.05  # there, the ratio that is suspect and the misfit that confirms it
ON_TANGENT = 0.1  # of the way to the chord; a smooth function is at least 0.36 of the way there
SPANS = np.array([1e-3, 1e-4, 1e-5, 1e-6])  # relative
STEADY = 2.0  # a kink's change of slope is the same on two of those; a bend's differs by 10
SMOOTH_FALL = 0.3  # so that from one to the next, a bend's falls below this share
LEAST_TURN = 1e-4  # of the slopes
MOST_BEND = 1e4  # a curvature that may explain such an error
SLOPE_ERROR = 3e-7  # relative: what rounding may do to a difference among kinks
STEP_RANGE = 2e-10, 0.5 * EPSILON**0.5
SIDESTEP = 5.0  # difference steps from a kink, so that few of them cross it
SIDESTEPS = 4  # tries, each farther off
ONE_PIECE = 1e-4  # of the predicted change: an error that shows differences from several pieces


def _tangent_errors(earlier: Sample, later: Sample) -> tuple[Array, Array]:
    """Return how far each output is above the other point's tangent, at each."""
    move, rise = later.x - earlier.x, later.outputs - earlier.outputs
    return later.change(move) - rise, rise - earlier.change(move)


def are_lopsided(earlier: Sample, later: Sample, ratio: float) -> Mask:
    """Return where one of those errors is below this share of the other, and not by rounding."""
    errors = np.abs(_tangent_errors(earlier, later))
    rounding = ROUNDING * (np.abs(later.outputs) + later.terms(later.x))
    rounding += 1e-6 * later.terms(later.x - earlier.x)
    return np.asarray(errors.max(axis=0) > np.maximum(errors.min(axis=0) / ratio, rounding))


def learn_kink_between(problem: Problem, earlier: Sample, later: Sample) -> bool:
    """Return whether a step crossed a kink. Lopsided tangents suggest one; a value or two tell."""
    at_earlier, at_later = _tangent_errors(earlier, later)
    move = later.x - earlier.x
    is_brief = BRIEF[0] < largest(move / problem.sizes(later.x)) < BRIEF[1]
    ratio, errors = UNEVEN if is_brief else LOPSIDED, at_earlier / at_later
    is_suspect = (errors > 0) & ((errors < ratio) | (errors > 1 / ratio))
    if not np.count_nonzero(is_suspect):  # as after most steps
        return False
    shares = np.abs(at_earlier + at_later) / (earlier.terms(move) + later.terms(move))
    if not np.count_nonzero(is_suspect := is_suspect & (shares > PLAIN_TURN)):
        return False
    is_suspect &= are_lopsided(earlier, later, ratio)
    is_suspect[1:] &= _are_near_limits(problem, later, move)
    if not np.count_nonzero(is_suspect):
        return False
    output = int(np.argmax(np.where(is_suspect, shares, 0.0)))
    a, b = at_earlier[output], at_later[output]

    def below_chord(t: float) -> float:
        value = problem.evaluate(problem.region.clip(earlier.x + t * move)).outputs[output]
        return float((1 - t) * earlier.outputs[output] + t * later.outputs[output] - value)

    meeting = a / (a + b)  # of the tangents, which lie t b and (1 - t) a below the chord
    if is_brief:  # any number of kinks take it off Hermite's cubic
        cubic = meeting * (1 - meeting) * ((1 - meeting) * b + meeting * a)
        is_kinked = abs(below_chord(meeting) / cubic - 1) > OFF_CUBIC
    else:
        is_kinked = True
        for t in meeting, (meeting + (meeting < 0.5)) / 2:
            is_kinked = (
                is_kinked
                and abs(below_chord(t) / min(t * b, (1 - t) * a, key=abs) - 1) < ON_TANGENT
            )
    if is_kinked:
        problem.known.note_kinks({output: float(np.sign(a))})
    return is_kinked


def learn_kinks_at(problem: Problem, sample: Sample) -> bool:
    """Return whether x lies on a kink, by how the slope changes across it on several spans."""
    x, sizes, region = sample.x, problem.sizes(sample.x), problem.region
    direction = nearby_move(problem, x, SPANS[0] * sizes * np.sign(centred(x.size)))
    # Only a variable with room on both sides can cross a kink.
    direction *= region.clip(x - direction) == x - direction
    if not direction.any():
        return False
    rounding = ROUNDING * (np.abs(sample.outputs) + sample.terms(x))

    def turn(span: float) -> Array:
        """Return the change of each output's slope across x; zero if that is negligible."""
        share, base = span / SPANS[0], sample.outputs
        table = np.array([problem.evaluate(x + s * direction).outputs for s in (share, -share)])
        changes = problem.known.failures.screened_near(base, table) - base
        least = np.maximum(rounding, LEAST_TURN * np.abs(changes).sum(axis=0))
        return np.where(np.abs(changes.sum(axis=0)) > least, changes.sum(axis=0) / share, 0.0)

    middle = [turn(span) for span in SPANS[1:3]]
    is_irregular = bool((np.abs(middle[1]) > SMOOTH_FALL * np.abs(middle[0])).any())
    problem.known.note_look(is_irregular)
    if not (
        is_irregular
        or (np.abs(middle[1]) < SMOOTH_FALL**3 * np.abs(middle[0]))[middle[0] != 0].any()
    ):
        return False
    turns = np.array([turn(SPANS[0]), *middle, turn(SPANS[-1])])
    long, short = turns[:-1], turns[1:]
    steady = short * ((long / short < STEADY) & (short / long < STEADY) & (long * short > 0))
    # Noise, or a jump, grows tenfold at each shorter span, and may be steady once by chance.
    is_kinked = np.abs(turns[-1]) < STEADY**2 * np.abs(steady).max(axis=0)
    is_kinked[1:] &= _are_near_limits(problem, sample, direction)
    signs = np.sign(steady.sum(axis=0))
    problem.known.note_kinks({int(k): float(signs[k]) for k in is_kinked.nonzero()[0]})
    return bool(is_kinked.any())


def learn_kinks_from_cuts(problem: Problem, earlier: Sample, later: Sample) -> None:
    """Note further outputs that look kinked. A cut does a smooth inequality no harm."""
    is_kinked = are_lopsided(earlier, later, LOPSIDED)
    move, turns = later.x - earlier.x, np.add(*_tangent_errors(earlier, later))
    shares, length = np.abs(turns) / later.terms(move), largest(move / problem.sizes(later.x))
    is_plain = shares > LEAST_TURN
    if length > SPANS[0]:  # an equality needs better evidence, since a cut would hold it back
        is_plain[1:] &= ~problem.is_equality | ((shares[1:] > PLAIN_TURN) & (length < SHORT))
    found = (is_kinked & is_plain).nonzero()[0]
    problem.known.note_kinks({int(k): float(np.sign(turns[k])) for k in found})


@contextmanager
def short_steps(problem: Problem, sample: Sample) -> Iterator[None]:
    """Take differences as short as rounding allows, since kinks closer than a step are blurred."""
    if problem.differences and not problem.known.is_noisy:
        changes = (np.abs(sample.slopes) * problem.sizes(sample.x)).max(axis=1)
        ratios = (np.abs(sample.outputs) + sample.terms(sample.x))[changes > 0] / changes[
            changes > 0
        ]
        step = EPSILON * ratios.max(initial=0.0) / SLOPE_ERROR
        problem.known.note_short_step(float(np.clip(step, *STEP_RANGE)), central=False)
    try:
        yield
    finally:
        problem.known.note_short_step(None, central=False)


def on_one_piece(
    problem: Problem, sample: Sample, seed: int, is_on_kink: bool
) -> tuple[Sample | None, bool]:
    """Return this sample or one just beside it, with derivatives that belong to a single piece.

    On a kink, each variable's difference may belong to another piece, and the mixture to none.
    With the sample comes whether a test bore its slopes out; noise or rounding never lets one.
    """
    if not problem.differences:
        return sample if problem.differentiate(sample) else None, True
    x, found, sizes = sample.x, None, problem.sizes(sample.x)
    steps = problem.difference_groups[0].step_lengths(sizes)
    for attempt in range(int(is_on_kink), SIDESTEPS):
        # No variable stays near x, where it may have a kink of its own.
        signs, test = (np.sign(centred(x.size, seed + 2 * attempt + k)) for k in range(2))
        aside = signs * irregular(x.size, seed + attempt + 1)
        move = problem.region.fitted(x, SIDESTEP * 3.0 ** (attempt - 1) * steps * aside)
        near = problem.evaluate(problem.region.clip(x + move)) if attempt else sample
        if not (near.is_defined and problem.differentiate(near)):
            continue
        move, found = problem.region.fitted(near.x, steps * test), near
        error = problem.evaluate(near.x + move).outputs - near.outputs - near.change(move)
        rounding = ROUNDING / 10 * (np.abs(near.outputs) + near.terms(near.x))
        allowed = (
            ONE_PIECE * near.terms(steps) + rounding + MOST_BEND * np.sum((steps / sizes) ** 2)
        )
        if not (np.abs(error) > allowed)[kinked := list(problem.known.kinks)].any():
            return found, bool(near.terms(steps)[kinked].all())
    return found, False


def _are_near_limits(problem: Problem, sample: Sample, move: Array) -> Mask:
    room = np.minimum(sample.rows - problem.row_lower, problem.row_upper - sample.rows)
    return room < sample.terms(move)[1:]
