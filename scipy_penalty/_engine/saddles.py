"""Cheap signs that a solution is only a saddle, or lies on a slope too shallow to show."""

from itertools import combinations

import numpy as np
from scipy.linalg.lapack import dgeqp3, dormqr, dsyev

from .._linalg.arrays import centred, dot, room, row_maxima
from .._problem.problem import Problem
from .._types import Array, Mask
from .._verdict.outcome import Outcome

UNMOVED = 1e-3  # relative to a variable's size
STRIDES = (1.0, 1e2, 1e4, 1e6)  # each is tried only if the last one bore the slope out
UNBALANCED = 1e-2  # of its terms: a residual that is small only because they are
FAINT = 1e-2  # of the objective's scale: terms that may be those of a variable in huge units
LEAST_FALL, PLAIN_FALL = 1e-6, 1e-3  # relative: worth going on from, and far enough to look
STILL = 1e-5  # the drift that the bias of forward differences can cause
TWINS = 1e-7  # relative difference below which two variables count as having moved alike
LOOSE = 1e-4  # a relative multiplier below this holds nothing
SADDLE_STEP = 1e-2
SADDLE_DIRECTIONS = 3  # the fit takes k (k + 1) / 2 evaluations
DEPENDENT = 1e-7  # the pivot of a unit normal that adds nothing to the others
VANISHED = 1e-6  # the squared length of a direction that the active rows leave no room for
ESCAPE = 10.0  # saddle steps to the new start
SADDLE_DEPTH = 1e-3  # the least negative curvature, relative to the objective's scale


def better_start(
    problem: Problem, outcome: Outcome, x0: Array, is_indefinite: bool | None
) -> Array | None:
    """Return a point from which a solved problem may be solved better, if there is a sign of one.

    `is_indefinite` says whether the true Hessian bends down along the active set; None if unknown.
    """
    sample, x = outcome.sample, outcome.sample.x
    sizes = problem.sizes(x)
    if outcome.measured.roughness or outcome.measured.kink:
        return None
    if is_indefinite:
        return x + centred(x.size) * 5 * SADDLE_STEP * sizes
    travel = np.abs(x - x0) / sizes
    may_hide_saddle = is_indefinite is None and not problem.is_sparse
    twins = _twins(x, x0) if may_hide_saddle else None
    has_unmoved = travel[travel.argmin()] <= UNMOVED
    if twins is None and not has_unmoved:
        return None
    residual = sample.gradient - sample.jacobian.T.dot(outcome.multipliers)
    if has_unmoved:
        start = _down_a_long_slope(problem, outcome, residual * (travel <= UNMOVED), sizes)
        if start is not None or not may_hide_saddle:
            return start
    loose = np.abs(residual) * sizes <= LOOSE * outcome.objective_scale
    if problem.movable is not None:
        loose &= problem.lower < problem.upper
    still = loose & (travel <= STILL)
    unexplored = still if twins is None else still | (twins & loose)
    if not np.count_nonzero(unexplored):
        return None
    # By their symmetry, one direction that parts the twins speaks for the others.
    count = min(max(int(np.count_nonzero(still)), 1), SADDLE_DIRECTIONS)
    directions = centred(count * x.size).reshape(-1, count) * unexplored[:, None]
    moves = _along_active_rows(problem, outcome, directions, loose, sizes)
    return _off_a_saddle(problem, outcome, moves, residual) if len(moves) else None


def _twins(x: Array, x0: Array) -> Mask | None:
    """Return the variables that began and ended as large as another: a sign of a symmetry."""
    keys = np.hypot(x, np.e * x0)
    order = keys.argsort()
    ranked = keys[order]
    tied = ranked[:-1] > (1 - TWINS) * ranked[1:]
    if not np.count_nonzero(tied):
        return None
    twins = np.zeros(x.size, dtype=bool)
    twins[order[1:][tied]] = twins[order[:-1][tied]] = True
    return twins


def _down_a_long_slope(
    problem: Problem, outcome: Outcome, residual: Array, sizes: Array
) -> Array | None:
    """Follow variables that never moved: in huge units, a real slope looks like none."""
    x, gradient, fall = outcome.sample.x, outcome.sample.gradient, 0.0
    entries, weights = abs(outcome.sample.jacobian), np.abs(outcome.multipliers)
    if not np.count_nonzero(np.abs(residual) > UNBALANCED * np.abs(gradient)):
        return None
    holds = weights * row_maxima(entries, sizes) > LOOSE * outcome.objective_scale
    terms, idle = np.abs(gradient) + entries.T.dot(weights * holds), entries.T.dot(weights * ~holds)
    sloping = (np.abs(residual) - idle > UNBALANCED * terms) & (terms > 0)
    sloping &= terms * sizes < FAINT * outcome.objective_scale
    gaps = room(x, residual, problem.lower, problem.upper)
    slopes = residual * (sloping & (gaps > sizes))
    if not np.count_nonzero(slopes):
        return None
    steepest = slopes * (np.arange(x.size) == np.abs(slopes * sizes).argmax())
    for chosen in (slopes, steepest) if np.count_nonzero(slopes) > 1 else (slopes,):
        for stride in STRIDES:
            longer = -np.sign(chosen) * np.minimum(stride * sizes, gaps)
            change = outcome.lagrangian_change(problem, longer)
            if not change < 0.5 * dot(chosen, longer):
                break
            move, fall = longer, -change / outcome.objective_scale
            if fall > PLAIN_FALL:
                break
        if fall > LEAST_FALL:
            return x + move
    return None


def _along_active_rows(
    problem: Problem, outcome: Outcome, directions: Array, loose: Mask, sizes: Array
) -> Array:
    """Return independent moves, as rows: the parts of the columns that keep active rows active."""
    normals = outcome.sample.jacobian * (sizes * loose)
    lengths = np.sqrt(np.vecdot(normals, normals))
    holds = np.abs(outcome.multipliers) * lengths > LOOSE * outcome.objective_scale
    active = (holds | problem.is_equality) & (lengths > 0)
    if np.count_nonzero(active):
        factors, _, reflections, *_ = dgeqp3((normals[active] / lengths[active, None]).T)
        rank = int(np.count_nonzero(np.abs(factors.diagonal()) > DEPENDENT))
        if rank >= np.count_nonzero(loose):
            return directions[:, :0].T
        basis = factors[:, :rank], reflections[:rank]
        directions = dormqr("L", "T", *basis, directions, SADDLE_DIRECTIONS)[0]
        directions[:rank] = 0.0
        directions = dormqr("L", "N", *basis, directions, SADDLE_DIRECTIONS)[0]
    squares, mixes, _ = dsyev(directions.T.dot(directions))
    kept = squares > VANISHED
    return (directions.dot(mixes[:, kept]) * (SADDLE_STEP / np.sqrt(squares[kept]))).T * sizes


def _off_a_saddle(
    problem: Problem, outcome: Outcome, moves: Array, residual: Array
) -> Array | None:
    """Fit the Lagrangian's curvature along the moves, and return a point down from it."""
    x = outcome.sample.x
    gaps = np.minimum(x - problem.lower, problem.upper - x)
    if np.count_nonzero(np.abs(moves) * 2 > gaps + 1e-12):  # at a bound only one side is there
        moves = problem.region.fitted(x, moves[-1])[None]

    def bend(move: Array) -> float:
        found = outcome.lagrangian_change(problem, move) - dot(residual, move)
        return found if abs(found) < np.inf else 0.0

    bends = np.zeros((len(moves),) * 2)
    bends.ravel()[:: len(moves) + 1] = [bend(move) for move in moves]
    for i, j in combinations(range(len(moves)), 2):
        bends[i, j] = (bend(moves[i] + moves[j]) - bends[i, i] - bends[j, j]) / 2
    curvatures, mixes, _ = dsyev(bends)
    scale = max(SADDLE_STEP**2 * outcome.objective_scale, 10 * curvatures[-1])
    if curvatures[0] >= -SADDLE_DEPTH * scale:
        return None
    return x + ESCAPE * mixes[:, 0].dot(moves)
