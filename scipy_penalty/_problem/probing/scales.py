"""The one rule for the variables' scales.

1. A variable's *own length* is its magnitude, or the distance to the functions' turning points if
   that is less: then the variable has a distant origin.
2. An output's *natural change* is the most that an own length changes it, what it has changed since
   the start, or its distance to a limit.
3. A variable's scale is the move that changes its outputs by their natural amounts, in the
   geometric mean, or its own length if that is more.
4. Where the objective's size is known, no scale changes it by more, unless a magnitude does.

No step depends on the units of a variable or of an output. The rule reads first derivatives, which
cost nothing, or also the second derivative in each variable, which costs two values a variable.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._compat import vstack
from ..._linalg.arrays import largest, unit_vector
from ..._types import EPSILON, TINY, Array, Indices, Mask
from ..derivatives.stencil import SIGNIFICANT, Stencil
from ..estimates import Estimates
from ..problem import Problem
from ..sample import Sample
from .poles import pole_distances
from .spares import spare_scales
from .zeros import overrated_size

SMALL = 1e-2  # a magnitude this far below its scale may be a sign of small units
FAR = 10.0  # times its typical scale: a magnitude that may be counted from a distant origin
WORTH_CHANGING = 10.0  # the factor within which a scale is left as it is
LEAST_CHANGE = 1e-4  # of an output's value: its natural change where it shows none
ABOVE_NOISE = 1e3  # standard deviations: the least natural change of a noisy output
MOST_ASSUMED = 1e4  # the scale of a variable near zero; once it moves, its magnitude may give more
PROBE = 1e3  # times the root of the relative noise: the move of a parabola, relative to its scale
LONGEST_PROBE = 0.1  # relative, however loud the noise
SHORTEST_PROBE = 1e-6  # relative: the first move of a far variable, whose scale may be far less
STRETCH = 100.0  # the most by which a move changes after it showed nothing, or was undefined
PASSES = 4  # each probes at the scales that the last one found
STEEP = 10.0  # times the value: a linear change over one scale that suggests a pole
MOST_MEASURED = 1000  # variables; with more, two values for each are too many


@dataclass(frozen=True, slots=True)
class _Entries:
    """The magnitudes of the first and second derivatives of output i in variable j."""

    i: Indices
    j: Indices
    slopes: Array
    curvatures: Array
    outputs: int
    are_curvatures_known: bool = True

    def changes(self, lengths: Array) -> Array:
        """Return how much each entry's output changes when its variable moves this far."""
        return (self.slopes + self.curvatures * lengths[self.j] / 2) * lengths[self.j]

    def variations(self, lengths: Array) -> Array:
        """Return the greatest of those for each output."""
        return _greatest(self.i, self.changes(lengths), self.outputs)

    def lengths(self, changes: Array) -> Array:
        """Return how far each entry's variable must move to change its output this much."""
        change, slopes = changes[self.i], self.slopes
        return 2 * change / (slopes + np.sqrt(slopes**2 + 2 * self.curvatures * change)) + TINY


def has_far_variables(problem: Problem, x: Array) -> bool:
    """Return whether any scale rests on a large magnitude alone."""
    estimates = problem.estimates
    return bool(np.count_nonzero(estimates.magnitudes(x) > FAR * estimates.typical))


def with_guessed_scales(problem: Problem, sample: Sample) -> Estimates:
    """Apply the rule to a sample's gradients, if any variable looks as if in small units."""
    estimates = problem.estimates
    magnitudes = estimates.magnitudes(sample.x)
    if np.count_nonzero(magnitudes) == np.count_nonzero(magnitudes >= SMALL * estimates.typical):
        return estimates
    if problem.is_sparse:
        i, j, slopes = sparse.find(vstack([sample.gradient[None], sample.jacobian]))
    else:  # where building a sparse matrix would take as long as a small solve
        i, j = np.nonzero(table := sample.slopes)
        slopes = table[i, j]
    entries = _Entries(i, j, np.abs(slopes), 0.0 * slopes, 1 + sample.rows.size, False)
    # Variables that are small because they are many, as weights are, change an output together.
    found = _balanced(problem, sample, entries, magnitudes, sample.terms(magnitudes))
    scales = problem.scales(sample.x)
    return _adopted(problem, sample.x, np.where(found < SMALL * scales, found, scales))


def with_measured_scales(
    problem: Problem, sample: Sample, start: Sample, size: float | None = None
) -> Estimates:
    """Apply the rule to parabolas through the values, for a solve that began at `start`."""
    x, estimates = sample.x, problem.estimates
    if problem.is_sparse or x.size > MOST_MEASURED:
        return with_guessed_scales(problem, sample)
    noise = 5 * EPSILON * (np.abs(sample.outputs) + sample.terms(x))
    noise[0] += EPSILON * (size or 0.0)
    if estimates.noise is not None:
        noise = np.maximum(noise, 2 * estimates.noise.deviation)
    seen = np.abs(estimates.reduced(sample.outputs) - estimates.reduced(start.outputs))
    scales = problem.scales(x)
    cautious = np.maximum(LONGEST_PROBE * estimates.typical, SHORTEST_PROBE * scales)
    moves = np.minimum(_probe(max(map(problem.precision, problem.functions))) * scales, cautious)
    is_due: Mask = problem.lower < problem.upper
    found = np.zeros((2, noise.size, x.size))
    for _ in range(PASSES):
        for variable in is_due.nonzero()[0].tolist():
            found[:, :, variable] = _parabolas(problem, sample, variable, moves[variable], noise)
        is_undefined = np.asarray(~np.isfinite(found).all(axis=(0, 1)))
        i, j = np.nonzero(found.any(axis=0) & ~is_undefined)
        entries = _Entries(i, j, found[0, i, j], found[1, i, j], noise.size)
        own = _own_lengths(entries, x, start.x)
        scales = _balanced(problem, sample, entries, own, _natural_changes(entries, own, x, seen))
        if size is not None:
            scales = np.minimum(scales, _longest(entries, estimates.magnitudes(x), size))
        variations = entries.variations(scales)
        wanted = _probe(largest((noise / variations)[variations > 0])) * scales
        wanted = np.where(np.bincount(j, minlength=x.size), wanted, np.inf)
        wanted = np.where(is_undefined, moves / STRETCH, np.minimum(wanted, STRETCH * moves))
        is_due &= np.abs(np.log(wanted / moves)) > np.log(WORTH_CHANGING)
        moves = np.where(is_due, wanted, moves)
        if not is_due.any():
            break
    return _adopted(problem, x, np.minimum(scales, pole_distances(problem, sample, 0.0)))


def with_scales_of_small_units(problem: Problem, sample: Sample) -> Estimates:
    """Shorten those of small variables, if they change the objective by far more than its size."""
    if (size := overrated_size(problem, sample)) is None:
        return problem.estimates
    found = with_measured_scales(problem, sample, sample, size).scales(sample.x)
    return _adopted(problem, sample.x, np.minimum(problem.scales(sample.x), found))


def with_scales_of_poles(problem: Problem, sample: Sample) -> Estimates:
    """Shorten those of the variables beside a pole. Only the steep ones are tested."""
    distances = pole_distances(problem, sample, STEEP * abs(sample.value))
    return _adopted(problem, sample.x, np.minimum(problem.scales(sample.x), distances))


def with_scales_of_spares(problem: Problem, sample: Sample) -> Estimates:
    """Lengthen those of the variables that rest on a bound near zero, while others are huge."""
    scales, found = problem.scales(sample.x), spare_scales(problem, sample)
    return _adopted(problem, sample.x, found) if (found > scales).any() else problem.estimates


def with_scales_of_probes(problem: Problem, x: Array, moves: Array) -> Estimates:
    """Raise each scale that is far shorter than one of these moves, which changed little.

    That finds the scale of a variable whose own derivatives vanish, as on a face between kinks.
    """
    scales, longest = problem.scales(x), np.abs(moves).max(axis=0, initial=0.0)
    is_short = longest > WORTH_CHANGING * scales
    return _adopted(problem, x, np.where(is_short, STRETCH * longest, scales))


def _own_lengths(entries: _Entries, x: Array, x0: Array) -> Array:
    """Return step 1 of the rule. A far variable that is linear shows only how far it has come."""
    is_curved, magnitudes = entries.curvatures > 0, np.abs(x)
    distances = (entries.slopes / entries.curvatures)[is_curved]
    turning = _geometric_mean(entries.j[is_curved], distances, x.size)
    if_linear = np.where(magnitudes < FAR, magnitudes, np.abs(x - x0))
    return np.minimum(magnitudes, np.where(np.isnan(turning), if_linear, turning))


def _natural_changes(entries: _Entries, own: Array, x: Array, seen: Array) -> Array:
    """Return step 2 of the rule but for the limits. After a far start, `seen` is too much."""
    natural, terms = entries.variations(own), entries.variations(np.abs(x))
    is_linear = np.bincount(entries.i, entries.curvatures, entries.outputs) == 0
    return np.maximum(np.where(is_linear & (natural == 0), terms, natural), np.minimum(seen, terms))


def _longest(entries: _Entries, magnitudes: Array, size: float) -> Array:
    """Return step 4 of the rule."""
    inverses = (entries.i == 0) / entries.lengths(np.full(entries.outputs, size))
    return np.maximum(magnitudes, 1 / _greatest(entries.j, inverses, magnitudes.size))


def _balanced(
    problem: Problem, sample: Sample, entries: _Entries, own: Array, natural: Array
) -> Array:
    """Return step 3 of the rule. A variable that shows nothing keeps its scale."""
    scales, size = problem.scales(sample.x), sample.x.size
    present = entries.variations(scales)
    slack = np.minimum(sample.rows - problem.row_lower, problem.row_upper - sample.rows)
    to_limits = np.where(slack < 0, -slack, np.minimum(slack, present[1:]))
    natural = np.maximum(natural, np.append(0.0, to_limits))
    least = LEAST_CHANGE * np.minimum(np.maximum(np.abs(sample.outputs), 1.0), present)
    if (noise := problem.estimates.noise) is not None:
        least = np.maximum(least, ABOVE_NOISE * noise.deviation)
    lengths = entries.lengths(np.maximum(natural, least))
    counts = (natural > least)[entries.i]
    if entries.are_curvatures_known:
        # A straight line through zero looks the same on every scale, unless it is very steep.
        gentle = replace(entries, slopes=LEAST_CHANGE * entries.slopes).lengths(least)
        lengths = np.where(counts, lengths, np.clip(scales[entries.j], lengths, gentle))
    # An output that shows no natural change, as at a turning point, counts only if none does.
    counts |= (np.bincount(entries.j, counts, size) == 0)[entries.j]
    mean = _geometric_mean(entries.j[counts], lengths[counts], size)
    # A derivative that is small by chance suggests any length, so all must agree on a growth.
    grown = np.clip(
        1 / _greatest(entries.j, 1 / lengths, size), scales, np.maximum(scales, MOST_ASSUMED)
    )
    is_assumed = np.abs(sample.x) < problem.estimates.typical
    most = np.where(is_assumed, grown, np.maximum(scales, np.abs(sample.x)))
    found = np.minimum(np.maximum(own, np.minimum(mean, most)), problem.upper - problem.lower)
    return np.where(np.isnan(mean), scales, found)


def _adopted(problem: Problem, x: Array, found: Array) -> Estimates:
    """Return the estimates with those scales that differ enough; the same object if none does."""
    estimates = problem.estimates
    differs = (found > 0) & (np.abs(np.log(found / estimates.scales(x))) > np.log(WORTH_CHANGING))
    if not differs.any():
        return estimates
    origin = np.where(np.abs(x) > found * WORTH_CHANGING**0.5, x, 0.0)
    origin = np.where(differs, origin, 0.0 if estimates.origin is None else estimates.origin)
    typical = np.where(differs, found, estimates.typical)
    return replace(estimates, typical=typical, origin=origin if origin.any() else None)


def _probe(precision: float) -> float:
    return min(PROBE * precision**0.5, LONGEST_PROBE)


def _parabolas(
    problem: Problem, sample: Sample, j: int, length: float, noise: Array
) -> tuple[Array, Array]:
    """Return the magnitudes of each output's derivatives in one variable, where they are clear."""
    estimates, x = problem.estimates, sample.x
    below, above = x[j] - problem.lower[j], problem.upper[j] - x[j]
    if min(below, above) >= length:
        steps = np.array([length, -length])
    else:
        steps = np.array([0.5, 1.0]) * np.clip(
            2 * length if above >= below else -2 * length, -below, above
        )
    steps, unit = (x[j] + steps) - x[j], unit_vector(x.size, j)
    table = np.array([problem.outputs_near(sample, step * unit) for step in steps])
    secants = (estimates.reduced(table) - estimates.reduced(sample.outputs)) / steps[:, None]
    stencil = Stencil.through(secants[0, :, None], steps[:1], secants[1, :, None], steps[1:])
    noise = noise + 5 * EPSILON * np.abs(table).max(axis=0)
    slopes, curvatures = np.abs(stencil.slopes[:, 0]), stencil.clear_curvatures(noise)[:, 0]
    # Across a kink a parabola means nothing, but the two secants do.
    kinked = list(estimates.kinks)
    slopes[kinked], curvatures[kinked] = np.abs(secants[:, kinked]).mean(axis=0), 0.0
    return np.where(slopes <= SIGNIFICANT * noise * stencil.slope_gains, 0.0, slopes), curvatures


def _greatest(groups: Indices, values: Array, size: int) -> Array:
    found = np.zeros(size)
    np.maximum.at(found, groups, values)
    return found


def _geometric_mean(groups: Indices, values: Array, size: int) -> Array:
    """Return that of each group; NaN if it is empty."""
    sums = np.bincount(groups, np.log(values + TINY), size)
    return np.exp(sums / np.bincount(groups, minlength=size))
