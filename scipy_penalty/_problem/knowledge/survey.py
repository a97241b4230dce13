"""Tell a variable's scale of variation from its magnitude, by how soon the functions bend.

Both 5e9 ± 1e4 and 2e-6 beside 0.9 vary on a scale far below their default size, ``max(|x|, 1)``.
"""

import numpy as np

from ..._types import EPSILON, TINY, Array, Mask
from ..derivatives.stencil import SIGNIFICANT, Stencil
from ..points import differentiated, nearby_move
from ..problem import Problem
from ..sample import Sample
from .kinks import are_lopsided

FAR = 10.0  # a variable beyond this may be counted from a distant origin
SMALL = 1e-2  # and one below this share of its size may be in small units
FIRST_MOVES = 0.1, 1e-6, 1e-4  # of a far variable, but no less relatively; and of one at zero
SHARE = 0.05  # of the scale: the move over which the derivatives are compared
PASSES = 3  # each moves by the last one's scales, since coupled variables blur each other's bends
SHRUNK = 0.1  # a scale above this share of the size is not worth changing to
MOST_UNIT = 1e4  # and its inverse: a slope that vanishes by chance would suggest any size
ACROSS_KINK = 0.5  # the ratio of two tangents' errors below which a change of slope is no bend
CLEAR = 30.0  # times the rounding error of a slope


def has_far_variables(problem: Problem, x: Array) -> bool:
    """Return whether any size rests on a large magnitude alone."""
    return bool(np.count_nonzero(problem.known.magnitudes(x) > FAR))


def survey_scales(
    problem: Problem, sample: Sample, x0: Array | None = None, is_sharp: bool = False
) -> bool:
    """Shrink the sizes of the variables on which the functions bend sharply. Return whether any.

    A far variable keeps at least the size of the way that it has come from `x0`. If a bend
    `is_sharp`, so that it looked like a kink, the variables at zero are moved less.
    """
    known, x = problem.known, sample.x
    magnitudes, sizes = known.magnitudes(x), known.sizes(x)
    is_far, is_small = magnitudes > FAR, magnitudes < SMALL * sizes
    if known.origin is not None:
        is_small &= known.origin == 0  # the others are near their origin by its very choice
    if problem.is_sparse or not (is_far | is_small).any():
        return False
    least = np.where(is_far, np.minimum(known.usual, 1.0), np.where(is_small, magnitudes, sizes))
    if x0 is not None:
        least = np.maximum(least, is_far * np.minimum(np.abs(x - x0), sizes))
    absolute, relative, at_zero = FIRST_MOVES
    at_zero *= SMALL if is_sharp else 1.0
    lengths = np.where(is_far, np.maximum(absolute * least, relative * sizes), SHARE * least)
    lengths = np.where(is_small, np.maximum(lengths, at_zero * sizes * (lengths < 1e-12)), lengths)
    scales, worthwhile = sizes, np.where(is_far, SHRUNK, SMALL) * sizes
    for _ in range(PASSES):
        if (seen := _bends(problem, sample, lengths)) is None:
            break
        found = _scales(problem, sample, *seen, is_far, is_small)
        scales, earlier = np.clip(found, least, sizes), scales
        if not ((scales < worthwhile).any() and (np.abs(np.log(scales / earlier)) > 1).any()):
            break
        lengths = SHARE * scales
    shrinks = scales < worthwhile
    if not shrinks.any():
        return False
    if (shrinks & is_far).any():
        known.note_origin(
            np.where(shrinks & is_far, x, 0.0 if known.origin is None else known.origin)
        )
    known.note_sizes(
        np.where(shrinks, scales, known.typical), np.where(shrinks, scales, known.usual)
    )
    return True


def shrink_far_variables(problem: Problem, x: Array) -> None:
    """Count far variables from x, at a fraction of their size, for want of a measurement."""
    known = problem.known
    is_far, sizes = known.magnitudes(x) > FAR, np.maximum(known.sizes(x) * SHRUNK**2, 1.0)
    known.note_origin(np.where(is_far, x, 0.0 if known.origin is None else known.origin))
    known.note_sizes(np.where(is_far, sizes, known.typical), np.where(is_far, sizes, known.usual))


def grow_sizes(problem: Problem, x: Array, factors: Array | float) -> bool:
    """Enlarge the sizes by these factors, as far as the box allows. Return whether any grew."""
    known, sizes = problem.known, problem.sizes(x)
    grown = np.minimum(factors * sizes, problem.upper - problem.lower)
    if (grows := grown > sizes).any():
        known.note_sizes(*[np.where(grows, grown, each) for each in (known.typical, known.usual)])
    return bool(grows.any())


def equilibrate(problem: Problem, samples: list[Sample], may_shrink: bool) -> None:
    """Give each variable near zero the size at which it begins to matter to some output.

    This may be far above 1 as well as below. It is a fresh guess, for when a descent has failed.
    Unless it `may_shrink` sizes, it only mends those that are far too small. The sizes are for the
    first sample; others guard against a slope that vanishes there by chance.
    """
    known, sample = problem.known, samples[0]
    if problem.is_sparse:
        return
    magnitudes = known.magnitudes(sample.x)
    natural = (np.abs(sample.slopes) * magnitudes).max(axis=1)
    slopes = np.abs([each.slopes for each in samples]).max(axis=0)
    natural[1:] = np.maximum(natural[1:], problem.violations(sample.rows))
    matters = np.where(natural[:, None] > 0, natural[:, None] / slopes, np.inf).min(axis=0)
    found = np.maximum(matters, magnitudes).clip(1 / MOST_UNIT, MOST_UNIT)
    found = np.minimum(found, problem.upper - problem.lower)
    sizes = known.sizes(sample.x)
    differs = (matters < np.inf) & (found > 0) & (np.abs(np.log(found / sizes)) > -np.log(SHRUNK))
    differs &= (magnitudes < known.typical) & (may_shrink | (found > MOST_UNIT**0.5 * sizes))
    if differs.any():
        known.note_sizes(
            np.where(differs, found, known.typical), np.where(differs, found, known.usual)
        )


def _bends(problem: Problem, sample: Sample, lengths: Array) -> tuple[Array, Array, Array] | None:
    """Return the magnitudes of the slopes and of their derivatives, and the moves behind them."""
    x, known = sample.x, problem.known
    if known.is_rough:  # differences of noisy slopes show nothing, but parabolas through values do
        ahead = problem.region.fitted(x, 2 * lengths) / 2
        one, two = [
            np.array([problem.evaluate(x + k * move).outputs for move in np.diag(ahead)]).T
            for k in (1, 2)
        ]
        base, ahead = sample.outputs[:, None], ahead + (ahead == 0)
        stencil = Stencil.through(
            (one - base) / ahead, ahead, (two - base) / (2 * ahead), 2 * ahead
        )
        noise = problem.per_output(known.noise)
        slopes = np.abs(stencil.slopes)
        slopes *= slopes > SIGNIFICANT * noise[:, None] * stencil.slope_gains
        return np.nan_to_num(slopes), np.nan_to_num(stencil.clear_bends(noise)), np.abs(ahead)
    move = nearby_move(problem, x, lengths)
    near = differentiated(problem, x + move) or differentiated(problem, x + move / 3)
    if near is None:
        return None
    sizes, moves = problem.sizes(x), np.abs(near.x - x) + TINY
    errors = CLEAR * EPSILON * (np.abs(sample.outputs) + sample.terms(x))[:, None]
    errors = errors / (EPSILON**0.5 * sizes if problem.differences else sizes)
    changes = np.abs(near.slopes - sample.slopes)
    changes[are_lopsided(sample, near, ACROSS_KINK)] = 0.0
    return np.abs(sample.slopes), np.where(changes > errors, changes / moves, 0.0), moves


def _scales(
    problem: Problem,
    sample: Sample,
    slopes: Array,
    bends: Array,
    moves: Array,
    is_far: Mask,
    is_small: Mask,
) -> Array:
    """Return the move of each variable that changes the outputs by their natural amounts.

    With slope g and bend c in some variable, an output's natural change is ``g² / c``: what it
    gains on the way to its turning point. That depends on no origin and on no unit.
    """
    sizes, is_trusted = problem.sizes(sample.x), ~(is_far | is_small)
    turning = (slopes * moves * (bends > 0)).max(axis=1) ** 2 / (
        (bends * moves**2).max(axis=1) + TINY
    )
    natural = np.maximum(turning, (slopes * sizes * is_trusted).max(axis=1))
    natural[1:] = np.maximum(natural[1:], problem.violations(sample.rows))
    # A start at a turning point shows no natural change. That must not pass for small units.
    natural = np.where(is_small, np.maximum(natural, 1.0)[:, None], natural[:, None])
    scales = _geometric_mean(np.sqrt(natural / bends))
    # A far variable in which everything is linear takes its scale from those that it trades with.
    for _ in range(PASSES):
        known = np.where(is_trusted, sizes, np.fmin(scales, sizes) * np.isfinite(scales))
        traded = _geometric_mean((slopes * known).max(axis=1)[:, None] / slopes)
        scales = np.where(is_far & np.isinf(scales), traded, scales)
    return scales


def _geometric_mean(lengths: Array) -> Array:
    """Return that of each column's positive, finite entries; inf if it has none."""
    counts = (usable := (lengths > 0) & (lengths < np.inf)).sum(axis=0)
    return np.where(
        counts, np.exp(np.log(np.where(usable, lengths, 1.0)).sum(axis=0) / counts), np.inf
    )
