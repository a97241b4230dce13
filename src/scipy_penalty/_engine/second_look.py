"""Cheap tests of what first-order residuals at one point cannot show.

Each returns nothing, at no cost in evaluations, unless the run gives it a reason for doubt.
"""

from itertools import combinations_with_replacement

import numpy as np

from .._linalg.arrays import irregular, largest
from .._problem.problem import Problem, Sample
from .._types import Array, Mask
from .outcome import Outcome

CHECK_STEP = 1e-4  # far longer than a difference step, and than float32's rounding
CHECK_MISMATCH = 1e-2
FINEST_CURVE = 1e-10  # of the objective's scale: the most that it may bend within one step
UNMOVED = 1e-3  # relative to a variable's size
STRIDES = (1.0, 1e2, 1e4, 1e6)
STILL = 1e-5  # the drift that the bias of forward differences can cause
TWINS = 1e-7  # relative difference below which two variables count as having moved alike
SADDLE_STEP = 1e-2
SADDLE_DIRECTIONS = 3  # the fit takes k (k + 1) / 2 evaluations
SADDLE_DEPTH = 1e-3  # the least negative curvature, relative to the objective's scale


def _scale(outcome: Outcome) -> float:
    assert outcome.residuals is not None
    return outcome.residuals.objective_scale


def _fall(problem: Problem, outcome: Outcome, move: Array) -> float:
    """Return the change of the Lagrangian over a move; NaN where it is undefined."""
    sample = outcome.sample
    near = problem.evaluate(problem.region.clip(sample.x + move))
    return near.value - sample.value - float(outcome.multipliers.dot(near.rows - sample.rows))


def differences_mislead(problem: Problem, outcome: Outcome) -> bool:
    """Return whether the differences missed an entry, or suit neither the noise nor the units."""
    sample, hessian = outcome.sample, outcome.hessian
    sizes = problem.sizes(sample.x)
    if sum(each.widen_pattern(sample.x, sizes) for each in problem.differences.values()):
        return True
    if problem.is_sharpened:
        return False
    scale = _scale(outcome)
    move = irregular(sizes.size) * problem.region.fitted(sample.x, CHECK_STEP * sizes)
    if hessian is not None:
        curvatures = hessian.diagonal()
        fine = (curvatures * sizes**2 > 1e6 * scale) & (np.abs(sample.x) < 1e-2 * sizes)
        if np.count_nonzero(fine):
            natural = np.maximum(np.sqrt(scale / curvatures), np.abs(sample.x))
            problem.usual_sizes = np.where(fine, natural, problem.usual_sizes)
            problem.typical = np.minimum(problem.typical, problem.usual_sizes)
            return True
    slope = float(sample.gradient.dot(move) - outcome.multipliers.dot(sample.jacobian.dot(move)))
    allowed = CHECK_MISMATCH * CHECK_STEP * scale * sizes.size**0.5
    whole = _fall(problem, outcome, move)
    if not abs(whole - slope) > allowed:
        return False
    return abs(4 * _fall(problem, outcome, move / 2) - whole - slope) > allowed  # no curvature


def better_start(problem: Problem, outcome: Outcome, x0: Array, is_indefinite: bool | None) -> Array | None:
    """Return a point from which a solved problem may be solved better, if there is one.

    `is_indefinite` says whether the true Hessian bends down along the active set; None if unknown.
    """
    x = outcome.sample.x
    sizes = problem.sizes(x)
    if is_indefinite:
        return x + (irregular(x.size) - 0.7) * 5 * SADDLE_STEP * sizes
    unmoved = np.abs(x - x0) <= UNMOVED * sizes
    twins = _twins(x, x0) if is_indefinite is None else None
    if twins is None and not np.count_nonzero(unmoved):
        return None
    sample = outcome.sample
    residual = sample.gradient - sample.jacobian.T.dot(outcome.multipliers)
    room = np.where(residual > 0, x - problem.lower, problem.upper - x)
    sloping = unmoved & (room > sizes) & (np.abs(residual) > 0.5 * np.abs(sample.gradient)) & (sample.gradient != 0)
    if np.count_nonzero(sloping) and (start := _down_a_long_slope(problem, outcome, residual * sloping, room)) is not None:
        return start
    if is_indefinite is None and not problem.is_sparse:
        loose = (np.abs(residual) * sizes <= 1e-4 * _scale(outcome)) & (problem.lower < problem.upper)
        still = loose & (np.abs(x - x0) <= STILL * sizes)
        unexplored = still if twins is None else still | (twins & loose)
        # By their symmetry, one direction that parts the twins speaks for the others.
        count = min(max(np.count_nonzero(still), 1), SADDLE_DIRECTIONS)
        if np.count_nonzero(unexplored):
            return _off_a_saddle(problem, outcome, unexplored, loose, count)
    return None


def _twins(x: Array, x0: Array) -> Mask | None:
    """Return the variables that began and ended as large as another: a sign of a symmetry."""
    keys = np.abs(x) + 0.7391 * np.abs(x0)
    order = keys.argsort()
    ranked = keys[order]
    tied = ranked[1:] - ranked[:-1] < TWINS * ranked[1:]
    if not np.count_nonzero(tied):
        return None
    twins = np.zeros(x.size, dtype=bool)
    twins[order[1:][tied]] = twins[order[:-1][tied]] = True
    return twins


def _down_a_long_slope(problem: Problem, outcome: Outcome, slopes: Array, room: Array) -> Array | None:
    """Follow variables that never moved: in huge units, a real slope looks like none."""
    x, move = outcome.sample.x, None
    sizes = problem.sizes(x)
    for stride in STRIDES:
        longer = -np.sign(slopes) * np.minimum(stride * sizes, room)
        if not _fall(problem, outcome, longer) < 0.5 * slopes.dot(longer):
            break
        move = longer
    if move is None or -slopes.dot(move) < 1e-6 * _scale(outcome):
        return None
    return x + move


def _off_a_saddle(problem: Problem, outcome: Outcome, unexplored: Mask, loose: Mask, count: int) -> Array | None:
    """Look for negative curvature along the active set, where a symmetry hid it from the steps."""
    sample = outcome.sample
    sizes = problem.sizes(sample.x)
    scale = _scale(outcome)
    normals = sample.jacobian * (sizes * loose)
    pulls = np.abs(outcome.multipliers) * np.abs(normals).sum(axis=1)
    normals = normals[(pulls > 1e-6 * scale) | (problem.row_lower == problem.row_upper)]
    if len(normals) >= np.count_nonzero(loose) and np.linalg.matrix_rank(normals) >= np.count_nonzero(loose):
        return None
    directions = (irregular(count * sizes.size).reshape(-1, count) - 0.7) * unexplored[:, None]
    directions -= np.linalg.lstsq(normals, normals.dot(directions), rcond=1e-7)[0]
    basis, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    moves = SADDLE_STEP * basis[:, lengths > 1e-3].T * sizes
    if not len(moves):
        return None
    x = sample.x
    residual = sample.gradient - outcome.multipliers.dot(sample.jacobian)
    centre = problem.region.clip(x + 2 * np.abs(moves).sum(axis=0)) + problem.region.clip(x - 2 * np.abs(moves).sum(axis=0))
    if largest((centre / 2 - x) / sizes) > 1e-9:  # at a bound only one side can be measured
        moves = np.array([problem.region.fitted(x, moves[0])])
    bends = np.zeros((len(moves),) * 2)
    for i, j in sorted(combinations_with_replacement(range(len(moves)), 2), key=lambda p: p[0] != p[1]):
        move = moves[i] if i == j else moves[i] + moves[j]
        bend = _fall(problem, outcome, move) - residual.dot(move)
        bends[i, j] = bends[j, i] = bend if i == j else (bend - bends[i, i] - bends[j, j]) / 2
    curvatures, mixes = np.linalg.eigh(np.nan_to_num(bends))
    if curvatures[0] >= -SADDLE_DEPTH * max(SADDLE_STEP**2 * scale, 10 * curvatures[-1]):
        return None
    return x + 10 * mixes[:, 0].dot(moves)
