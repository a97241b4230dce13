"""Measure the functions' noise, after Moré and Wild (2011), *Estimating computational noise*.

Noise is the scatter of a function's values about a cubic, along a line. The line must be short, or
curvature and kinks would count as noise, yet long enough for a rounded value to change on it.
"""

import numpy as np

from ..._linalg.arrays import irregular, largest
from ..._types import TINY, Array, Mask
from ..problem import Problem
from ..sample import Sample
from .record import NOISY, STILL_NOISY, Noise
from .survey import grow_sizes, has_far_variables

NODES = np.array([0.0, 0.13, 0.29, 0.41, 0.59, 0.71, 0.83, 1.0])  # uneven: rounding is periodic
DEGREE = 3  # of the polynomial that stands for the function itself
SPANS = (1e-6, 1e-2, 2e-1)  # relative; the longer ones are for values that repeat
SHORTEST_SPAN = 1e-9
CLEARANCE = 0.2  # of the span: a line starts this far from x, which may lie on a kink or a jump
DISTINCT = 5  # values on a line that show its rounding
WIDE_SPAN = 0.1  # the move over which a function's own variation is measured
WIDE_NODES = np.array([0.41, 1.0])  # the end, and one between in case it is level
STEEP = 100.0  # a variation this far above the value is checked on a move this much shorter
FLAT = 8.0  # standard deviations: a function that changes by less over that move is constant
GROWTHS, CLEAR = (10.0, 1e2, 1e3), 50.0  # of the sizes, until a change is this many times the noise
WORST_PRECISION = 1e-3  # beyond this, longer steps would measure no derivative at all
OWN_ROUNDING = 1e-15  # of x: the points of a line are off it by this, which is no noise
AGREEING = 3.0  # measurements within this factor of each other are averaged
JUMP_SPANS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
LARGEST_JUMP = 1e-2  # the scatter, over the variation, above which a jump is part of the model
SAME_SCATTER = 4.0  # a kink's grows with the span, and so by 10 from one of those to the next
KINK_GROWTH = 30.0  # but by less than this
ABOVE_KNOWN = 30.0  # times the noise measured so far: a scatter that is news
FINE, LEAST_STEP = 1e-19, 5e-8  # a relative noise far below float64's, and the step that rows bear
TRAPEZOID = 1e-8, 1e-4  # relative steps: longer than a difference's, and too short for a cubic term
MOVED = 0.02  # a relative distance beyond which the noise may differ


def learn_noise(problem: Problem, x: Array, only_if_rough: bool = False) -> None:
    """Measure each function's noise near x, and record it: then differences become central."""
    known = problem.known
    earlier, jumps = problem.per_output(known.noise), problem.per_output(known.jumps)
    base = problem.evaluate(x).outputs
    variation = _variation(problem, x, base, WIDE_SPAN)
    if (variation > STEEP * np.maximum(np.abs(base), 1.0)).any():  # perhaps up an exponential
        near = _variation(problem, x, base, WIDE_SPAN / STEEP) * STEEP
        variation = np.where(near > 0, np.minimum(variation, near), variation)
    # A size that rests on a large magnitude may inflate the variation, and make noise look small.
    is_doubted = only_if_rough and (has_far_variables(problem, x) or known.origin is not None)
    quiet = STILL_NOISY * (variation + np.abs(base))
    quiet += OWN_ROUNDING * largest(x / problem.sizes(x)) * variation
    loud = np.minimum(NOISY * variation, quiet if is_doubted else np.inf)
    noise = np.maximum(_scatter_on_shortest_lines(problem, x, variation, loud, earlier), jumps)
    agrees = (noise < AGREEING * earlier) & (earlier < AGREEING * noise)
    noise = np.where(agrees, np.hypot(noise, earlier) / 2**0.5, noise)
    is_doubted = is_doubted and bool((noise > quiet).any())
    is_loud = (noise > NOISY * np.where(variation > 0, variation, 1.0)).any()
    if only_if_rough and not (is_loud or is_doubted):
        return
    if is_doubted:
        known.note_roughness()
    # An output that is lost in its noise may only need longer moves: the sizes are too small.
    matters = np.append(True, problem.violations(base[1:]) > FLAT * noise[1:])
    is_hidden = matters & (noise > NOISY * np.abs(base)) & (WIDE_SPAN * variation <= FLAT * noise)
    for factor in GROWTHS if is_hidden.any() and not known.is_rough else ():
        wider = _variation(problem, x, base, WIDE_SPAN * factor) * factor
        if (WIDE_SPAN * wider > CLEAR * noise)[is_hidden].any():
            grow_sizes(problem, x, factor)
            variation = np.maximum(wider, variation)
            break
        variation = np.where(is_hidden, np.maximum(wider, variation), variation)  # if only faintly
    variation *= WIDE_SPAN * variation > FLAT * noise
    if known.has_varied and not variation[0]:  # then it is no constant, and needs long steps
        variation[0] = FLAT * noise[0] / WIDE_SPAN
    _record(problem, x, noise, variation, jumps)


def _variation(problem: Problem, x: Array, base: Array, span: float) -> Array:
    """Return each output's change over a move of the variables' size, from one of this span."""
    table = problem.known.failures.screened_near(base, _line(problem, x, span, WIDE_NODES))
    return np.nan_to_num(np.fmax.reduce(np.abs(table - base)), posinf=0.0) / span


def _scatter_on_shortest_lines(
    problem: Problem, x: Array, variation: Array, loud: Array, known: Array
) -> Array:
    """Return each output's scatter on the shortest line that resolves it, or else the `known`."""
    noise, is_open = known.copy(), np.ones(known.size, dtype=bool)
    for span in SPANS:
        table = _line(problem, x, span, CLEARANCE + NODES)
        is_shown = is_open & (_distinct(table) >= (2 if span == SPANS[-1] else DISTINCT))
        noise[is_shown] = _scatter(table)[is_shown]
        if (is_loud := is_shown & (noise > loud)).any():
            # True noise does not shrink with the line, as a sharp bend or a singularity does.
            table = _line(
                problem, x, SHORTEST_SPAN if span == SPANS[0] else span / 3, CLEARANCE + NODES
            )
            is_loud &= _distinct(table) >= DISTINCT
            again = _scatter(table)
            both = np.where(ABOVE_KNOWN * again < noise, again, np.hypot(again, noise) / 2**0.5)
            noise[is_loud] = both[is_loud]
        if not (is_open := is_open & ~is_shown & (variation > 0)).any():
            break
    return noise


def learn_slope_errors(problem: Problem, earlier: Sample, later: Sample) -> None:
    """Learn the error of forward differences from a short step, at no cost.

    There the trapezoid rule is exact, so what it misses of the change is the slopes' own error.
    """
    known, move = problem.known, later.x - earlier.x
    shares = move / problem.sizes(later.x)
    if known.wants_central or not TRAPEZOID[0] < largest(shares) < TRAPEZOID[1]:
        known.note_slope_errors(None)
        return
    misses = later.outputs - earlier.outputs - (earlier.change(move) + later.change(move)) / 2
    errors = np.abs(misses) / np.linalg.norm(shares)
    if known.slope_errors is not None:  # one draw may be small by chance
        errors = np.maximum(errors, known.slope_errors / 2)
    known.note_slope_errors(errors)


def is_outdated(problem: Problem, sample: Sample) -> bool:
    """Return whether the noise may differ here: x has moved far, or the value has fallen far."""
    known, x = problem.known, sample.x
    if known.measured_at is None:
        return True
    distance = largest((x - known.measured_at) / problem.sizes(x))
    return distance > (0.0 if np.max(known.noise(problem.objective)) > abs(sample.value) else MOVED)


def learn_jumps(problem: Problem, x: Array) -> bool:
    """Look for a jump at x. Return whether there is one that is small enough to count as noise.

    An adaptive integrator or an inner iteration is smooth between small jumps, so a short line
    beside x shows nothing. On lines through x, a jump's scatter is the same whatever their length.
    """
    known = problem.known
    if not known.is_measured:
        learn_noise(problem, x)
    noise, variation = problem.per_output(known.noise), problem.per_output(known.variation)
    tables = [_line(problem, x, span, NODES - 0.5) for span in JUMP_SPANS]
    scatters = np.array(list(map(_scatter, tables)))
    short, long = scatters[:-1], scatters[1:]
    is_level = (long < SAME_SCATTER * short) & (short < SAME_SCATTER * long)
    is_level &= short > ABOVE_KNOWN * noise + NOISY * (variation + np.fmax.reduce(abs(tables[-1])))
    growths = short[1:] / short[:-1]  # several kinks can be level once, after growing steadily
    is_level[1:] &= ~((growths > SAME_SCATTER) & (growths < KINK_GROWTH))
    found = (np.maximum(short, long) * is_level).max(axis=0)
    if (is_large := found > LARGEST_JUMP * variation).any():
        output = int(is_large.argmax())
        known.note_jump(output, float(np.ptp(tables[1][_defined(tables[1]), output])))
    if is_large.any() or not found.any():
        return False
    jumps = np.maximum(found, problem.per_output(known.jumps))
    _record(problem, x, np.maximum(noise, jumps), variation, jumps)
    return True


def lagrangian_noise(problem: Problem, multipliers: Array) -> float:
    """Return the standard deviation of ``f - y @ c``."""
    noise = problem.per_output(problem.known.noise)
    return float(np.hypot(noise[0], np.linalg.norm(noise[1:] * multipliers)))


def _record(problem: Problem, x: Array, noise: Array, variation: Array, jumps: Array) -> None:
    relative = np.minimum(noise / (variation + TINY), WORST_PRECISION)
    # The noise of a constant matters only if it is far above the constant's own rounding.
    relative[variation == 0] = np.minimum(noise[variation == 0], 1e-9)
    found = {
        function: Noise(
            noise[part], variation[part], float(relative[part].max(initial=0.0)), jumps[part]
        )
        for function, part in problem.outputs_of.items()
        if not function.linear
    }
    problem.known.note_noise(found, x)
    # Near zero a value is rounded far more finely than it varies, and truncation is all the error.
    is_fine = variation[0] > 0 and relative[0] < FINE and not problem.known.is_noisy
    step = max(float(np.cbrt(relative[0])), LEAST_STEP) if is_fine else None
    problem.known.note_short_step(step, central=True)


def _line(problem: Problem, x: Array, span: float, nodes: Array) -> Array:
    """Return the outputs at these multiples of a move of about `span`, a row for each."""
    region, lengths = problem.region, span * nodes[-1] * problem.sizes(x)
    direction = irregular(x.size) * region.fitted(x, lengths)
    if region.guards and not region.admits(x + direction):
        direction += region.inward(x, lengths) * np.sqrt(x.size)
    shares = nodes / nodes[-1]
    table = np.array([problem.evaluate(region.clip(x + t * direction)).outputs for t in shares])
    if 2 * np.count_nonzero(np.isfinite(table[:, 0])) <= nodes.size:  # try the other side
        other = [problem.evaluate(region.clip(x - t * direction)).outputs for t in shares]
        return max(table, np.array(other), key=lambda each: np.count_nonzero(np.isfinite(each)))
    return table


def _defined(table: Array) -> Mask:
    return np.asarray(np.isfinite(table).all(axis=1))


def _distinct(table: Array) -> Array:
    ranked = np.sort(table[_defined(table)], axis=0)
    return 1 + np.count_nonzero(np.diff(ranked, axis=0), axis=0)


def _scatter(table: Array) -> Array:
    """Return each column's standard deviation about a cubic; zero if too few are defined."""
    usable = _defined(table)
    freedoms = np.count_nonzero(usable) - DEGREE - 1
    if freedoms < 1:
        return np.zeros(table.shape[1])
    basis = np.linalg.qr(np.vander(NODES[usable], DEGREE + 1))[0]
    changes = table[usable] - table[usable][0]
    return np.linalg.norm(changes - basis @ (basis.T @ changes), axis=0) / freedoms**0.5
