"""The second-order test: look for a lower point by Newton's step along the active constraints.

Newton's predicted reduction is the same in any units, origin or linear mixture of the variables,
and whatever multiple of an active constraint is added to the objective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._kernels import kernels
from .._linalg.arrays import dot, largest
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array, Indices, Mask
from .directions import grown_variables
from .reduced_model import LEAST_CURVATURE, WINDOW, ReducedModel
from .tangent import TangentSpace

LONG_LINE = 0.05  # of a variable's scale: a line so long that the variable hardly matters
FARTHER = 0.5  # of its scale: how much farther such a variable is tried
MOST_BLOCKING = 200  # inactive limits that constrain Newton's step
STEP_LENGTHS = 1.0, 0.25, 1 / 16, 1 / 64  # that are tried along it
FAR_LOWER = 100.0  # times what is negligible: a fall that must be disproved, and not only doubted
DEPTH = 4.0  # times what is negligible: how far down a concave line is followed
PROJECTIONS = 8  # Gauss-Newton steps from a trial back onto the constraints


@dataclass(frozen=True, slots=True)
class NewtonTest:
    """What the test found.

    Attributes
    ----------
    model : ReducedModel
        The curvature that was measured.
    reduction : float
        What Newton's step is predicted to gain.
    is_complete : bool
        Whether every direction of the tangent space was measured.
    lower : Sample or None
        A feasible point that is clearly lower.
    promising : Sample or None
        One whose Lagrangian is far lower, but which could not be made feasible.
    runaways : ndarray
        The variables that have run outwards, and could run on with no rise.
    """

    model: ReducedModel
    reduction: float
    negligible: float
    is_complete: bool
    lower: Sample | None
    promising: Sample | None
    runaways: Indices

    def is_settled(self) -> bool:
        """Return whether the whole model predicts a negligible reduction, and can be believed."""
        return self.is_complete and self.reduction <= self.negligible and self.model.is_smooth()


def newton_test(
    model: ReducedModel,
    space: TangentSpace,
    is_whole: bool,
    x0: Array,
    negligible: float,
    resolution: float,
    lowest_below: Callable[[float], Sample | None],
) -> NewtonTest:
    """Evaluate wherever a measured model predicts a reduction that is not `negligible`.

    The model `is_whole` if it spans the space. Nor does a reduction count if Newton's
    step is within the relative `resolution` of x. Only `lowest_below` decides what is lower.
    """
    move, reduction = _newton_step(model, space, negligible)
    onto_limits, gap = _step_onto_limits(model, space)
    if (
        is_whole
        and (
            np.abs(move + onto_limits) <= resolution * np.minimum(np.abs(model.sample.x), 1.0)
        ).all()
    ):
        negligible += 2 * (reduction + gap)
    lowest_seen = partial(lowest_below, negligible)
    trials = [
        line.move * max(1.0, (DEPTH * negligible / -line.rise) ** 0.5)
        for line in model.lines
        if line.rise < -negligible or (line.rise < 0 and line.curvature < -WINDOW[0] * model.wanted)
    ]
    if reduction + gap > negligible:
        trials.insert(0, move + onto_limits)
    promising = None
    for trial in trials:
        found = _search(model, space, trial, negligible, lowest_seen)
        promising = promising or found
        if lowest_seen() is not None:
            break
    is_complete = is_whole and all(line.is_resolved for line in model.lines)
    lower = lowest_seen()
    runaways = _runaways(model, x0, negligible) if lower is None else np.zeros(0, dtype=int)
    return NewtonTest(model, reduction + gap, negligible, is_complete, lower, promising, runaways)


def _runaways(model: ReducedModel, x0: Array, negligible: float) -> Indices:
    """Return the variables that have grown, and whose growing further raises nothing."""
    problem, x, found = model.problem, model.sample.x, []
    scales = problem.scales(x)
    has_grown = grown_variables(problem, x, x0)
    for line in model.lines if np.count_nonzero(has_grown) else ():
        relative = line.move / scales * has_grown
        variable = int(np.abs(relative).argmax())
        if abs(relative[variable]) > LONG_LINE and variable not in found:
            near = model.probe(line.move * np.sign(x[variable]) / relative[variable] * FARTHER)
            is_inside = (
                problem.violations(near.rows) <= LONG_LINE * model.sample.terms(scales)[1:]
            ).all()
            if is_inside and model.rise_to(near) < negligible:
                found.append(variable)
    return np.array(sorted(found), dtype=int)


def _newton_step(
    model: ReducedModel, space: TangentSpace, negligible: float
) -> tuple[Array, float]:
    """Return the model's minimiser within the inactive limits, and its predicted reduction."""
    problem, sample = model.problem, model.sample
    if not model.lines:
        return 0.0 * sample.x, 0.0
    # Under a loose tolerance, a straight line must be followed farther to gain enough.
    moves, slopes = model.whitened(LEAST_CURVATURE * min(1.0, model.wanted / (10 * negligible)))
    step = -slopes
    normals = np.vstack([sample.jacobian.dot(moves.T)[~space.rows], moves.T])
    values = np.concatenate([sample.rows[~space.rows], sample.x])
    below = values - np.concatenate([problem.row_lower[~space.rows], problem.lower])
    above = np.concatenate([problem.row_upper[~space.rows], problem.upper]) - values
    normals, slacks = (
        np.vstack([normals, -normals]),
        np.maximum(np.concatenate([below, above]), 0.0),
    )
    if np.count_nonzero(slacks + normals.dot(step) < 0):
        distances = slacks / np.linalg.norm(normals, axis=1)
        near = np.argsort(distances)[:MOST_BLOCKING]
        near = near[distances[near] <= np.linalg.norm(step)]
        found = kernels.least_distance(
            np.eye(step.size), slopes, normals[near], slacks[near], 0.0, 0, 0
        )
        step = step if found is None else found[0]
    return step.dot(moves), -dot(slopes + step / 2, step)


def _limits(model: ReducedModel) -> Array:
    problem = model.problem
    return np.where(model.multipliers > 0, problem.row_lower, problem.row_upper)


def _step_onto_limits(model: ReducedModel, space: TangentSpace) -> tuple[Array, float]:
    """Return the move onto the active limits that the sample is inside of, and its reduction."""
    problem, sample = model.problem, model.sample
    bounds = np.where(model.gradient > 0, problem.lower, problem.upper)
    move = np.where(space.held, bounds - sample.x, 0.0)
    changes = np.where(model.multipliers != 0, _limits(model) - sample.rows, 0.0)
    changes *= changes * model.multipliers < 0
    gap = -dot(model.gradient, move) - dot(model.multipliers, changes)
    return move + space.normal_step(changes - sample.jacobian.dot(move)), gap


def _search(
    model: ReducedModel, space: TangentSpace, move: Array, negligible: float,
    lowest_seen: Callable[[], Sample | None],
) -> Sample | None:  # fmt: skip
    """Backtrack along a move, and project onto the constraints each trial that may be lower.

    Return the last trial that stayed far lower while it could not be made feasible, if any.
    """
    problem, sample, promising = model.problem, model.sample, None
    is_strong = space.rows & (model.multipliers != 0)
    gap = dot(model.multipliers, np.where(is_strong, sample.rows - _limits(model), 0.0))
    for length in STEP_LENGTHS:
        near, projecting, excess = model.probe(length * move), space, np.inf
        for _ in range(PROJECTIONS):
            if not (fall := gap - model.rise_to(near)) > negligible:
                break
            if lowest_seen() is not None:
                return None
            targets = np.where(
                is_strong, _limits(model), near.rows.clip(problem.row_lower, problem.row_upper)
            )
            rows = projecting.rows | (targets != near.rows)
            held = projecting.held | _is_on_bound(problem, near.x)
            if not (
                np.array_equal(rows, projecting.rows) and np.array_equal(held, projecting.held)
            ):
                projecting, excess = TangentSpace(problem, sample, rows, held), np.inf
            correction = projecting.normal_step(targets - near.rows)
            earlier, excess = excess, largest(correction / problem.scales(sample.x))
            if not 0 < excess < earlier:
                break
            near = model.probe(near.x + correction - sample.x)
        promising = near if fall > FAR_LOWER * negligible else promising
    return promising


def _is_on_bound(problem: Problem, x: Array) -> Mask:
    return (x == problem.lower) | (x == problem.upper)
