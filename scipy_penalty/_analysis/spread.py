"""The inverse of the Lagrangian's Hessian along the active constraints, with its error.

The first moves are those of single variables, over which the Lagrangian rises by a set amount that
stands well above its noise. They give a Hessian, whose eigenvectors are the next moves, so that the
moves come to follow the answer's own uncertainty. If the error stays large, another rise is tried.
"""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import check_fits, dense, unit_vector
from .._types import Array
from .._verdict.lines import Lagrangian
from .._verdict.tangent import TangentSpace
from .._verdict.yardsticks import Yardsticks
from .extrapolation import MAX_ERROR, MAX_SILENT_ERROR
from .point import TOLERANCES, Point
from .stencil import MAX_SETTLED_ERROR, MIN_SIGNIFICANCE, Spread, Stencil, generic
from .surface import Surface

USUAL_RISE = 1e-2  # of a log-likelihood, over a seventh of a standard error
MIN_RELATIVE_RISE = 1e-4  # of the objective's scale: far above what is left to gain at an answer
WANTED_SIGNAL = 1e5  # the rise over the noise, since each halving of a move costs a factor of four
MIN_SIGNAL = 3e3  # the same, where so large a rise would leave any parabola
RISE_FACTOR = 30.0  # from one attempt to the next
RISE_CUTS = 100.0 ** -np.arange(8)  # of the first rise, for an objective in small units
MAX_BEND = 0.3  # the relative difference between the curvatures over a move and over half of it
MAX_ATTEMPTS = 3  # with different rises
MAX_STENCILS = 6  # in one attempt
MAX_GROWTH = 1e6  # of the moves: a direction that is level so far beyond the first ones is flat
MAX_DIRECTIONS_BY_VALUES = 8  # with more, given gradients save calls
WIDE_STEP = 0.1  # of the variables' magnitudes
FIRST_LENGTH = 1e-2  # of a variable's scale: where the search for its first move begins
MIN_RESPONSE = 1e-2  # of the rise: a variable that never draws this much has no length of its own
MIN_FIRM_CURVATURE = 0.3  # of the rise: a later stencil that loses such a direction is wrong
MAX_SEARCHES = 4  # for that length


def measure_spread(point: Point) -> Spread:
    """Measure the whole tangent space."""
    x = point.sample.x
    check_fits(
        "The covariance", max(x.size, point.multipliers.size), x.size, "Ask for an `interval`."
    )
    sample = replace(point.sample, jacobian=dense(point.sample.jacobian))
    space = TangentSpace(
        point.problem, sample, point.space.rows, point.space.held, point.row_errors
    )
    if not space.dimension:
        nowhere = np.zeros(x.size, dtype=bool)
        return Spread(
            np.zeros((0, x.size)), np.zeros(0), nowhere, 0.0 * x, x, 0.0 * x, is_minimum=True
        )
    surface = Surface(point)
    uses_gradient = surface.has_gradient and space.dimension > MAX_DIRECTIONS_BY_VALUES
    spread = _best_attempt(surface, space, uses_gradient)
    is_refuted = uses_gradient and _refutes_gradient(surface, spread)
    if is_refuted or (uses_gradient and not spread.error <= MAX_SILENT_ERROR):
        spread = replace(_best_attempt(surface, space, False), refutes_gradient=is_refuted)
    if (inherited := _error_from_rows(point, spread)) > spread.error:
        spread = replace(spread, is_noise_bound=point.problem.is_noisy)
    is_measured = ~(spread.is_undetermined | space.held)
    return replace(spread, errors=np.hypot(spread.errors, inherited * is_measured))


def _best_attempt(surface: Surface, space: TangentSpace, uses_gradient: bool) -> Spread:
    """Return the result of the first rise, or of another that does better."""
    rises = [_parabolic_rise(surface, space, _first_rise(surface))]
    best = _attempt(surface, space, rises[0], uses_gradient)
    while len(rises) < MAX_ATTEMPTS and (rise := _next_rise(best, rises)):
        rises.append(rise)
        latest = _attempt(surface, space, rise, uses_gradient)
        gained = len(latest.moves) - len(best.moves)
        # To lose a direction is no way to be more accurate in the rest.
        is_whole = gained >= 0 or best.error > MAX_ERROR
        if (gained > 0 and latest.error <= MAX_ERROR) or (
            is_whole and _shortfall(latest) < _shortfall(best)
        ):
            best = latest
    return best


def _next_rise(best: Spread, tried: list[float]) -> float | None:
    """Return a greater one while noise limits the result, and a smaller one while shape may."""
    clear, longer, shorter = MIN_SIGNAL * best.noise, max(tried), min(tried)
    options = []
    if best.error > MAX_SETTLED_ERROR:
        options = [max(RISE_FACTOR * longer, clear), shorter / RISE_FACTOR]
        options = options if best.is_noise_bound and best.rise == longer else options[::-1]
        if shorter < best.rise:
            options = [rise for rise in options if rise > longer]
    elif best.is_undetermined.any():
        # A curvature can hide in the noise of short moves, or behind the walls of long ones.
        options = (
            [clear] if clear > longer else [max(clear / RISE_FACTOR, min(USUAL_RISE, shorter))]
        )
    return next((rise for rise in options if not shorter / 3 < rise < 3 * longer), None)


def _refutes_gradient(surface: Surface, spread: Spread) -> bool:
    """Return whether the values deny its slope along some move, at a point beside the minimum."""
    moves = spread.steps[:, None] * spread.moves
    beside = spread.centre + generic(len(moves), 1) @ moves
    by_values, gradient = surface.around(beside, False), surface.gradient(beside)
    for move, size in zip(moves, spread.steps**2, strict=True):
        found = surface.derivatives(by_values, move[None], spread.noise, size)[0]
        allowed = MIN_SIGNIFICANCE * found.errors.item() + MAX_SETTLED_ERROR * size / len(moves)
        if abs(found.values.item() - gradient @ move) > allowed:
            return True
    return False


def _shortfall(spread: Spread) -> float:
    return float(np.fmin(spread.errors, 1.0).sum())


def _first_rise(surface: Surface) -> float:
    """Return that of a likelihood, unless the objective's own scale or its noise rules it out."""
    point, noise = surface.point, surface.least_noise
    yardsticks = Yardsticks(point.problem, point.sample, None, TOLERANCES.feasibility)
    standard = yardsticks.standard(point.outcome)
    scale = max(standard.objective_scale, min(standard.objective_variation, 1.0))
    # An objective of zero has no scale, yet may bend much over a part of x's magnitude.
    x = point.sample.x
    lengths = np.maximum(np.abs(x), point.scales)
    if point.space.dimension == x.size:  # no limit sets the units, and x may be tiny by chance
        lengths = np.maximum(lengths, 1.0)
    move = point.space.tangent(WIDE_STEP * lengths * generic(x.size, 0))
    bend = abs(surface.value(x + move) + surface.value(x - move)) / WIDE_STEP**2
    scale = min(max(scale, min(np.nan_to_num(bend), 1.0)), max(abs(point.sample.value), 1.0))
    rise = max(USUAL_RISE * min(scale, 1.0), MIN_RELATIVE_RISE * scale)
    return max(rise, min(WANTED_SIGNAL * noise, RISE_FACTOR * rise), MIN_SIGNAL * noise)


def _parabolic_rise(surface: Surface, space: TangentSpace, first: float) -> float:
    """Return this rise, or a smaller one if only that keeps most variables on their parabolas."""
    lagrangian = surface.around(surface.point.sample.x, False)
    for rise in first * RISE_CUTS:
        if rise < MIN_SIGNAL * surface.least_noise:
            break
        moves = _first_moves(lagrangian, space, rise)
        whole, half = (
            np.array([lagrangian.line_at(t * move).curvature / t**2 for move in moves])
            for t in (1.0, 0.5)
        )
        is_parabolic = (np.abs(whole - half) < MAX_BEND * half) & (whole > MIN_RESPONSE * rise)
        if is_parabolic.mean() > 0.5:
            return float(rise)
    return first


def _attempt(surface: Surface, space: TangentSpace, rise: float, uses_gradient: bool) -> Spread:
    """Measure with moves over which the Lagrangian rises by about this much."""
    centre, clip = surface.point.sample.x, surface.point.problem.region.clip
    lagrangian = surface.around(centre, uses_gradient)
    moves = _first_moves(lagrangian, space, rise)
    reach, spreads = np.abs(moves).max(axis=0), list[Spread]()
    for _ in range(MAX_STENCILS):
        stencil = Stencil(surface, lagrangian, moves, 2 * rise)
        latest = stencil.spread()
        if not spreads or _supersedes(latest, spreads[-1]):
            spreads.append(latest)
        elif spreads[-1].error <= MAX_SETTLED_ERROR and len(latest.moves) <= len(spreads[-1].moves):
            break  # the moves have outgrown the parabola
        if stencil.noise > MAX_ERROR * rise:
            break  # only a greater rise can help
        # Noise leaves an error of about ten times its share of the rise, with the best of moves.
        is_accurate = latest.error <= max(MAX_SETTLED_ERROR / 10, 10 * stencil.noise / rise)
        is_far = (np.abs(moves) > MAX_GROWTH * reach).any() and not stencil.is_curved.all()
        if is_accurate and stencil.is_centred() and (stencil.is_exhausted() or is_far):
            break
        lower = clip(stencil.minimum())
        is_lower = surface.value(lower) < surface.value(centre) + MIN_SIGNIFICANCE * stencil.noise
        if is_lower and not stencil.is_centred():
            centre, lagrangian = lower, surface.around(lower, uses_gradient)
        moves = stencil.next_moves()
    offset = max(each.offset for each in spreads)
    return replace(spreads[-1], offset=offset, is_minimum=all(each.is_minimum for each in spreads))


def _supersedes(latest: Spread, best: Spread) -> bool:
    """Return whether a later stencil, which is nearer the minimum and better aligned, is sound."""
    if len(latest.moves) > len(best.moves) and latest.error <= MAX_ERROR:
        return True
    if best.error <= MAX_ERROR:
        if len(latest.moves) < np.count_nonzero(best.steps**2 > MIN_FIRM_CURVATURE * best.rise):
            return False
        has_spread = latest.is_undetermined.sum() > best.is_undetermined.sum()
        is_worse = not latest.is_minimum or latest.noise > MIN_SIGNIFICANCE * best.noise
        if has_spread and is_worse and len(latest.moves) == len(best.moves):
            return False
    return _shortfall(latest) <= 2 * _shortfall(best) + MAX_SETTLED_ERROR


def _first_moves(lagrangian: Lagrangian, space: TangentSpace, rise: float) -> Array:
    """Return a move of each independent variable, at a length that draws about this rise."""
    moves, scales = [], lagrangian.scales
    for variable in space.independent_variables():
        first = space.tangent(scales * unit_vector(scales.size, variable))
        move = first = FIRST_LENGTH * first / lagrangian.length(first)
        for _ in range(MAX_SEARCHES):
            line = lagrangian.line(move, rise, False)
            if line.response >= MIN_RESPONSE * rise or line.is_resolved:
                break
            # An exponential, or the edge of the domain, has kept the search from closing in.
            move = line.move / FIRST_LENGTH if line.move.any() else move * FIRST_LENGTH**3
        moves.append(line.move if line.move.any() else first)
    return np.array(moves)


def _error_from_rows(point: Point, spread: Spread) -> float:
    """Return the relative error that those of the active rows' slopes and multipliers leave."""
    errors, worst = point.multiplier_errors * point.space.rows, 0.0
    if (errors > MAX_SETTLED_ERROR / 10 * np.abs(point.multipliers)).any():
        x, problem = point.sample.x, point.problem
        for move, step in zip(spread.moves, spread.steps, strict=True):
            if np.array_equal(problem.region.clip(ends := x + np.outer([step, -step], move)), ends):
                bends = sum(problem.probe(end).rows - point.sample.rows for end in ends)
                worst = max(worst, np.nansum(np.abs(bends) * errors) / step**2 / 2)
    return worst + point.normal_error
