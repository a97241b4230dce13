"""Tell from two differentiated samples whether they lie on one smooth piece of a function.

This is the engine's watch for kinks, which costs nothing after an ordinary step.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from ..._linalg.arrays import centred, irregular, largest
from ..._types import EPSILON, ROUNDING, Array, Mask
from ..derivatives.differences import NOISY
from ..problem import Problem
from ..sample import Sample
from .roughness import LEAST_TURN, SIGNIFICANT, are_near_limits

# Lengths are relative to the variables' scales.
LOPSIDED = 0.25  # the ratio of the two linearisation errors; 1 for a parabola, 0.5 for a cubic
PLAIN_TURN = 0.02  # of the slopes: the least change over a step that is looked into
SHORT = 0.1  # a move over which a smooth function is nearly a parabola
VERY_SHORT = 1e-3  # a move over which it is one to three digits
BRIEF = 1e-5, 2e-2  # moves over which a smooth function is a cubic, yet above rounding
UNEVEN = 0.8  # the ratio of the errors that is suspect over a brief move
EVEN = 0.9  # the ratio that kinks, however many, seldom keep to for long
OFF_CUBIC = 0.05  # the misfit of a cubic that confirms a kink there
ON_TANGENT = 0.1  # of the way to the chord; a smooth function is at least 0.36 of the way there
COSTLY_ALARM = 32  # variables, from which a false kink costs more than closing in on it does
HALVINGS = 10  # of the stretch of a step that holds its sharpest turn
KEPT_TURN = 0.25  # over the last four; a kink keeps at least a half, and a bend a sixteenth
MOST_CURVATURE = 1e4  # that may explain the error of a prediction over one difference step
GRADIENT_ERROR = 3e-7  # relative: what rounding may do to a difference among kinks
SHORTEST_STEP = 2e-10  # of a difference; on a shorter one, the rounding of x itself shows
SIDESTEP = 5.0  # difference steps from a kink, so that few of them cross it
SIDESTEPS = 4, 10  # tries, each farther off: one more for each doubling of the pieces that may tie
ONE_PIECE = 1e-4  # of the predicted change: an error that shows differences from several pieces


def _tangent_errors(earlier: Sample, later: Sample) -> tuple[Array, Array]:
    """Return how far each output is above the other point's tangent, at each."""
    move, rise = later.x - earlier.x, later.outputs - earlier.outputs
    return later.change(move) - rise, rise - earlier.change(move)


def _are_lopsided(problem: Problem, earlier: Sample, later: Sample, ratio: float) -> Mask:
    """Return where one of those errors is below this fraction of the other, and not by rounding."""
    errors = np.abs(_tangent_errors(earlier, later))
    rounding = ROUNDING * (np.abs(later.outputs) + later.terms(later.x))
    rounding += 1e-6 * later.terms(later.x - earlier.x)
    if problem.gradient_precision > NOISY and (noise := problem.estimates.noise) is not None:
        gains = problem.difference_groups[0].noise_gains * (later.x - earlier.x)
        rounding += SIGNIFICANT * noise.deviation * np.hypot(1.0, np.linalg.norm(gains))
    return np.asarray(errors.max(axis=0) > np.maximum(errors.min(axis=0) / ratio, rounding))


def kink_between(problem: Problem, earlier: Sample, later: Sample) -> dict[int, float]:
    """Return the kink that a step crossed, if any. Lopsided errors suggest it; values tell."""
    at_earlier, at_later = _tangent_errors(earlier, later)
    move = later.x - earlier.x
    is_brief = BRIEF[0] < largest(move / problem.scales(later.x)) < BRIEF[1]
    ratio, errors = UNEVEN if is_brief else LOPSIDED, at_earlier / at_later
    is_suspect = (errors > 0) & ((errors < ratio) | (errors > 1 / ratio))
    if not np.count_nonzero(is_suspect):  # as after most steps
        return {}
    turn_ratios = np.abs(at_earlier + at_later) / (earlier.terms(move) + later.terms(move))
    if not np.count_nonzero(is_suspect := is_suspect & (turn_ratios > PLAIN_TURN)):
        return {}
    is_suspect &= _are_lopsided(problem, earlier, later, ratio)
    is_suspect[1:] &= are_near_limits(problem, later, move)
    if not np.count_nonzero(is_suspect):
        return {}
    output = int(np.argmax(np.where(is_suspect, turn_ratios, 0.0)))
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
    if is_kinked and move.size >= COSTLY_ALARM:
        is_kinked = _stays_sharp(lambda t: np.sign(a) * below_chord(t))
    return {output: float(np.sign(a))} if is_kinked else {}


def _stays_sharp(concave: Callable[[float], float]) -> bool:
    """Return whether a function that is zero at 0 and 1 turns at a point, not over a stretch."""
    halvings = islice(halved_bends(concave, (0.0, 0.0), np.negative), HALVINGS)
    turns = [bends.max() * 2**k for k, bends in enumerate(halvings)]
    return bool(turns[-1] > KEPT_TURN * turns[-5])


def halved_bends(
    function: Callable[[float], Any], ends: tuple[Any, Any], size: Callable[[Array], Array]
) -> Iterator[Array]:
    """Close in on the part of [0, 1] over which a function, with these values at its ends, bends.

    Yield the `size` of the second differences over the left, middle and right half of each part.
    """
    centre, reach, values = 0.5, 0.5, np.array([ends[0], function(0.5), ends[1]])
    while True:
        reach /= 2
        between = [function(centre - reach), function(centre + reach)]
        values = np.insert(values, [1, 2], between, axis=0)
        yield (bends := size(np.diff(values, 2, axis=0)))
        sharpest = int(bends.argmax())
        centre, values = centre + (sharpest - 1) * reach, values[sharpest : sharpest + 3]


def suspected_kinks(problem: Problem, earlier: Sample, later: Sample) -> dict[int, float]:
    """Return the outputs that look kinked. A cut does a smooth inequality no harm."""
    is_kinked = _are_lopsided(problem, earlier, later, LOPSIDED)
    move, turns = later.x - earlier.x, np.add(*_tangent_errors(earlier, later))
    turn_ratios, length = np.abs(turns) / later.terms(move), largest(move / problem.scales(later.x))
    is_plain = turn_ratios > LEAST_TURN
    if length > VERY_SHORT:  # an equality needs better evidence, since a cut would hold it back
        is_plain[1:] &= ~problem.is_equality | ((turn_ratios[1:] > PLAIN_TURN) & (length < SHORT))
    found = (is_kinked & is_plain).nonzero()[0]
    return {int(k): float(np.sign(turns[k])) for k in found}


def is_parabolic(problem: Problem, earlier: Sample, later: Sample) -> bool:
    """Return whether all the outputs that have shown a kink look smooth between two samples."""
    return not _are_lopsided(problem, earlier, later, EVEN)[list(problem.estimates.kinks)].any()


def short_step(problem: Problem, sample: Sample) -> float:
    """Return the shortest difference step that noise allows, since a step blurs nearer kinks."""
    changes = (np.abs(sample.slopes) * problem.scales(sample.x)).max(axis=1)
    ratios = (np.abs(sample.outputs) + sample.terms(sample.x))[changes > 0] / changes[changes > 0]
    precision = problem.gradient_precision
    step = max(EPSILON * ratios.max(initial=0.0), precision) / GRADIENT_ERROR
    return float(np.clip(step, SHORTEST_STEP, 0.5 * precision**0.5))


def on_one_piece(
    problem: Problem, sample: Sample, seed: int, is_on_kink: bool
) -> tuple[Sample | None, bool]:
    """Return this sample or one just beside it, with derivatives that belong to a single piece.

    On a kink, each variable's difference may belong to another piece, and the mixture to none.
    With the sample comes whether a test bore its slopes out; noise or rounding never lets one.
    """
    if not problem.differences:
        return sample if problem.differentiate(sample) else None, True
    x, found, scales, noise = sample.x, None, problem.scales(sample.x), problem.estimates.noise
    steps = problem.difference_groups[0].step_lengths(x, problem.estimates)
    tries = min(SIDESTEPS[0] + int(np.log2(max(x.size - 1, 1))), SIDESTEPS[1])
    for attempt in range(int(is_on_kink), tries):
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
        if noise is not None:
            rounding += SIGNIFICANT * x.size**0.5 * noise.deviation
        curvature = MOST_CURVATURE * np.minimum(near.terms(scales), 1.0)
        allowed = (
            ONE_PIECE * near.terms(steps) + rounding + curvature * np.sum((steps / scales) ** 2)
        )
        # Every output counts, since one that shows its kink only later takes cuts from here too.
        if not (np.abs(error) > allowed).any():
            return found, bool(near.terms(steps)[list(problem.estimates.kinks)].all())
    return found, False
