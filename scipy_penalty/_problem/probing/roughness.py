"""The one test of roughness: read an output's values as smooth, noisy, kinked or jumping.

Noise is the scatter about a cubic on a short line beside x (Moré and Wild, 2011, *Estimating
computational noise*). What a second difference across x shows beyond that noise depends on its span
h: it falls as h² where the function is smooth, as h at a kink, and not at all at a jump.
"""

from dataclasses import replace

import numpy as np

from ..._linalg.arrays import centred, irregular, largest
from ..._types import ROUNDING, TINY, Array, Mask
from ..derivatives.differences import NOISY
from ..estimates import Estimates, Noise
from ..problem import Problem
from ..sample import Sample

# Roots of primes share no step, at whose multiples periodic noise, as of rounding, would vanish.
NODES = np.sqrt(np.array([41, 109, 239, 373, 619, 829, 1061, 1439]) / 1000)
# Lengths are relative to the variables' scales.
DEGREE = 3  # of the polynomial that stands for the function itself
NOISE_SPANS = 1e-6, 1e-4, 1e-2, 2e-1  # the longer ones are for values that repeat
SHORTEST_SPAN = 1e-9  # on which scatter that is due to sharp curvature has gone
FLOAT32_SPANS = 3e-7, 1e-4  # which cross steps of a float32 term that the shortest lies between
DISTINCT = 5  # values on a line, which are needed to show its rounding
SHRINKING = 30.0  # scatter that falls by this factor on a shorter line is no noise
SAME_SCATTER = 8.0  # two estimates of one noise differ by this factor once in 700 times
WIDE_SPAN = 0.1  # over which an output's variation is measured
STEEP = 100.0  # a variation this far above the value may be an exponential's, so look nearer
SIGNIFICANT = 8.0  # standard deviations by which a change must stand out from the noise
WORST_PRECISION = 1e-3  # beyond this, longer difference steps would measure no derivative at all
CROSSING_SPANS = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6  # of the second differences
FAR_REACH = 1e2, 1e-3  # of a far variable's typical scale, and of its magnitude
STEADY = 2.0  # the factor within which a second difference must follow its law from span to span
LEAST_TURN = 1e-4  # of the slopes: a smaller kink does no harm
LARGEST_JUMP = 1e-2  # of the variation: a smaller jump counts as noise, as an integrator's does


def with_noise(problem: Problem, sample: Sample) -> Estimates:
    """Return the estimates with the noise that is measured beside a sample."""
    # The short line comes first: a model that iterates from its last state lags after a long move.
    table = _line(problem, sample, NOISE_SPANS[0], NODES)
    variation = _variation(problem, sample)
    return _with(problem, sample.x, _deviation(problem, sample, table, variation), variation)


def with_variation(problem: Problem, sample: Sample) -> Estimates:
    """Return the estimates with the known noise set against the variation at a sample."""
    noise = problem.estimates.noise
    assert noise is not None
    return _with(problem, noise.x, noise.deviation, _variation(problem, sample))


def with_kinks_and_jumps(problem: Problem, sample: Sample) -> tuple[Estimates, bool]:
    """Return the estimates with what a line across a sample shows, and whether it is on a kink."""
    estimates, x, noise = problem.estimates, sample.x, problem.estimates.noise
    signs = np.sign(centred(x.size))
    scales = problem.scales(x)
    # A far variable may have a distant origin, and on too long a line curvature looks like a kink.
    scales = np.minimum(scales, np.maximum(FAR_REACH[0] * estimates.typical, FAR_REACH[1] * scales))
    direction = irregular(x.size) * signs * scales
    # A variable that is near a bound stays put, or a singularity there would look like a kink.
    gaps = np.minimum(x - problem.lower, problem.upper - x)
    direction = np.where(gaps > CROSSING_SPANS[2] * np.abs(direction), direction, 0.0)
    if not direction.any():
        return estimates, False
    least = ROUNDING * (np.abs(sample.outputs) + sample.terms(x))
    if noise is not None:
        least = np.maximum(least, SIGNIFICANT * noise.deviation)
    seconds = np.array(
        [_second_difference(problem, sample, h * direction, least) for h in CROSSING_SPANS]
    )
    ratios = seconds[:-1] / seconds[1:]
    is_kinked = _follows(ratios, 10.0)
    is_kinked[1:] &= are_near_limits(problem, sample, CROSSING_SPANS[1] * direction)
    signs = np.sign(seconds.sum(axis=0, where=np.isfinite(seconds)))
    estimates = estimates.with_kinks({int(k): float(signs[k]) for k in is_kinked.nonzero()[0]})
    is_level = (ratios > 1 / STEADY) & (ratios < STEADY)
    jumps = np.where(is_level[:-1] & is_level[1:], np.abs(seconds[2:]), 0.0).max(axis=0)
    # Two kinks of opposite signs, closer than the shortest span, would look like a jump.
    if noise is not None and jumps.any() and not is_kinked.any():
        if (is_large := jumps > LARGEST_JUMP * noise.variation).any():
            output = int(is_large.argmax())
            return replace(estimates, jump=(output, float(jumps[output]))), False
        louder = _with(problem, x, np.maximum(noise.deviation, jumps / 2), noise.variation)
        estimates = replace(louder, kinks=estimates.kinks)
    return estimates, bool(is_kinked.any())


def are_near_limits(problem: Problem, sample: Sample, move: Array) -> Mask:
    """Return the rows that are broken, or that such a move could take to a limit."""
    slack = np.minimum(sample.rows - problem.row_lower, problem.row_upper - sample.rows)
    return slack < sample.terms(move)[1:]


def _second_difference(problem: Problem, sample: Sample, move: Array, least: Array) -> Array:
    """Return each output's; zero where it is negligible, and NaN if the box has no room for it."""
    clip, x = problem.region.clip, sample.x
    if not (np.array_equal(clip(x + move), x + move) and np.array_equal(clip(x - move), x - move)):
        return np.full(least.size, np.nan)
    changes = _changes(problem, sample, [move, -move])
    second, least = changes.sum(axis=0), np.maximum(least, LEAST_TURN * abs(changes).sum(axis=0))
    return np.where(np.abs(second) <= least, 0, second)


def _follows(ratios: Array, law: float) -> Mask:
    """Return the outputs whose second differences fall by this factor, and nowhere less."""
    is_steady = (ratios > law / STEADY) & (ratios < law * STEADY)
    # Noise and jumps do not fall, yet may seem to once by chance.
    return np.asarray(is_steady[1:].any(axis=0) & ~(np.abs(ratios[-1]) < STEADY))


def _variation(problem: Problem, sample: Sample) -> Array:
    """Return each output's change over a move of the variables' scale."""

    def over(span: float) -> Array:
        changes = np.abs(_line(problem, sample, span, np.array([0.41, 1.0])))
        return np.nan_to_num(np.fmax.reduce(changes), posinf=0.0) / span

    variation = over(WIDE_SPAN)
    if (variation > STEEP * np.maximum(np.abs(sample.outputs), 1.0)).any():
        near = over(WIDE_SPAN / STEEP) * STEEP
        return np.where(near > 0, np.minimum(variation, near), variation)
    return variation


def _deviation(problem: Problem, sample: Sample, table: Array, variation: Array) -> Array:
    """Return each output's scatter on the shortest line that resolves it, given the first line."""
    earlier = problem.estimates.noise
    deviation = np.zeros(variation.size) if earlier is None else earlier.deviation.copy()
    rounding = ROUNDING * (np.abs(sample.outputs) + sample.terms(sample.x))
    is_open = np.ones(variation.size, dtype=bool)
    for span in NOISE_SPANS:
        table = table if span == NOISE_SPANS[0] else _line(problem, sample, span, NODES)
        is_shown = is_open & (_distinct(table) >= (2 if span == NOISE_SPANS[-1] else DISTINCT))
        deviation[is_shown] = _scatter(table)[is_shown]
        is_loud, shorter = is_shown & (deviation > np.minimum(rounding, NOISY * variation)), span
        while is_loud.any() and shorter > SHORTEST_SPAN:
            shorter = SHORTEST_SPAN if span == NOISE_SPANS[0] else shorter / 3
            table = _line(problem, sample, shorter, NODES)
            is_loud &= _distinct(table) >= DISTINCT
            again = _scatter(table) * ~_is_curved(table)
            has_shrunk, mean = SHRINKING * again < deviation, np.hypot(again, deviation) / 2**0.5
            if shorter == SHORTEST_SPAN and (has_shrunk & is_loud).any():
                stepped = _stepped_scatter(problem, sample, deviation)
                mean = np.where(has_shrunk, stepped, mean)
                has_shrunk &= np.isnan(stepped)
            deviation[is_loud] = np.where(has_shrunk, again, mean)[is_loud]
            is_loud &= has_shrunk & (again > rounding)
        if not (is_open := is_open & ~is_shown & (variation > 0)).any():
            break
    return deviation


def _stepped_scatter(problem: Problem, sample: Sample, deviation: Array) -> Array:
    """Return this scatter pooled with a shorter and a far longer line's; NaN if they disagree."""
    tables = [_line(problem, sample, span, NODES) for span in FLOAT32_SPANS]
    others = [_scatter(table) * ~_is_curved(table) for table in tables]
    scatters = np.array([deviation, *others])
    do_agree = (np.abs(np.log(scatters / deviation)) < np.log(SAME_SCATTER)).all(axis=0)
    return np.where(do_agree, np.sqrt(np.mean(scatters**2, axis=0)), np.nan)


def _with(problem: Problem, x: Array, deviation: Array, variation: Array) -> Estimates:
    variation = variation * (WIDE_SPAN * variation > SIGNIFICANT * deviation)
    relative = np.minimum(deviation / (variation + TINY), WORST_PRECISION)
    # The noise of a constant matters only if it is far above the constant's own rounding.
    relative = np.where(variation > 0, relative, np.minimum(deviation, 10 * NOISY))
    precision = {
        function.name: largest(relative[part])
        for function, part in problem.outputs_of.items()
        if not function.linear
    }
    return replace(problem.estimates, noise=Noise(x, deviation, variation), precision=precision)


def _changes(problem: Problem, sample: Sample, moves: list[Array]) -> Array:
    """Return a row for each move, with the change of each output."""
    reduced = problem.estimates.reduced
    table = np.array([problem.outputs_near(sample, move) for move in moves])
    return reduced(table) - reduced(sample.outputs)


def _line(problem: Problem, sample: Sample, span: float, nodes: Array) -> Array:
    """Return the changes at these multiples of a move of about `span`, in no special direction."""
    region, x = problem.region, sample.x
    lengths = span * nodes[-1] * problem.scales(x)
    direction = irregular(x.size) * region.fitted(x, lengths)
    if region.guards and not region.admits(x + direction):
        direction += region.inward(x, lengths) * np.sqrt(x.size)
    table = _changes(problem, sample, [t * direction for t in nodes / nodes[-1]])
    if 2 * np.count_nonzero(_defined(table)) > nodes.size:
        return table
    other = _changes(problem, sample, [-t * direction for t in nodes / nodes[-1]])
    return max(table, other, key=lambda each: np.count_nonzero(np.isfinite(each)))


def _defined(table: Array) -> Mask:
    return np.asarray(np.isfinite(table).all(axis=1))


def _distinct(table: Array) -> Array:
    ranked = np.sort(table[_defined(table)], axis=0)
    return 1 + np.count_nonzero(np.diff(ranked, axis=0), axis=0)


def _is_curved(table: Array) -> Mask:
    """Return the columns whose third and fourth divided differences each keep one sign.

    A logarithm or a pole close by leaves such scatter on a line of any length. Noise alternates.
    """
    is_curved = np.ones(table.shape[1], dtype=bool)
    for order in range(1, DEGREE + 2):
        table = np.diff(table, axis=0) / (NODES[order:] - NODES[:-order])[:, None]
        if order >= DEGREE:
            is_curved &= (table * table[0] > 0).all(axis=0)
    return is_curved


def _scatter(table: Array) -> Array:
    """Return each column's standard deviation about a cubic; zero if too few are defined."""
    usable = _defined(table)
    freedoms = np.count_nonzero(usable) - DEGREE - 1
    if freedoms < 1:
        return np.zeros(table.shape[1])
    basis = np.linalg.qr(np.vander(NODES[usable], DEGREE + 1))[0]
    changes = table[usable] - table[usable][0]
    return np.linalg.norm(changes - basis @ (basis.T @ changes), axis=0) / freedoms**0.5
