"""Minimise the violation alone, for a descent that is stuck at an infeasible point.

This is the exterior penalty with the objective's weight taken to zero. Its model has no
multipliers and no curvature but Levenberg and Marquardt's damping, so neither can mislead it.
"""

from itertools import count

import numpy as np

from .._compat import diagonal_array
from .._linalg.sparse_kkt import SparseHessian
from .._problem.points import differentiated
from .._problem.probing.examination import are_differences_sound
from .._problem.probing.pieces import on_one_piece
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.kinks.bundle import Bundle, Tangent, senses_of
from .._step.kinks.cutting_planes import CuttingPlanes
from .._step.model import Penalty
from .._step.scaling import Point, ScaledProblem
from .._step.solvers.choice import AnyPenaltySolver
from .._types import Array
from .._verdict.infeasibility import less_infeasible
from .._verdict.outcome import Ending
from .bundle_descent import can_use_cuts
from .monitor import Monitor

FIRST_DAMPING = 1e-2  # times the violation, which makes the last steps Newton's
DAMPING_GROWTH = 6.0  # after a rejected trial; a good one undoes it
NULL_STEP_GROWTH = 1.5  # a trial that adds cuts has shortened the next step already
FEW_PIECES = 5  # variables up to which a null step has its whole effect on the damping
TRIALS_PER_PIECE = 4  # more trials for each variable, where as many pieces may meet
LEAST_DAMPING = 1e-10  # below which the step is Gauss-Newton's to rounding
POOR = 0.1  # of the predicted reduction of the violation: with less, a trial is rejected
GOOD = 0.6  # with more, the damping falls
IDLE = 1e-5  # of the violation: a smaller predicted reduction is none
WINDOW = 10  # steps in which the violation must fall
CUT = 0.98  # by this factor
TRIALS = 200  # after which a descent takes over again
ESCAPES = 10  # from points at which only the second-order test shows a way down
SMOOTHING = 1e-5  # of the violation: the accuracy to which a large model is solved


def restore(
    problem: Problem, start: Sample, monitor: Monitor, method: str
) -> tuple[Sample, Ending | None]:
    """Return a less infeasible sample, and an ending.

    That is None if a descent should go on from there, and INFEASIBLE at a minimum of the violation.
    """
    scaled = ScaledProblem(problem, start)
    point, no_multipliers = scaled.attach(scaled.point(start)), np.zeros(start.rows.size)
    has_kinked_rows = any(problem.estimates.kinks) and can_use_cuts(problem)
    model = _KinkedModel(scaled, point) if has_kinked_rows else _SmoothModel(scaled)
    damping, history, escapes = FIRST_DAMPING, [np.inf] * WINDOW, ESCAPES
    for _ in range(TRIALS + TRIALS_PER_PIECE * start.x.size * has_kinked_rows):
        if point.violation <= scaled.feasible:
            return point.sample, None
        if (ending := monitor.exhausted()) is not None:
            return point.sample, ending
        direction, rows = model.step(point, damping / np.maximum(np.abs(point.x), 1.0) ** 2)
        predicted = point.violation - float(np.linalg.norm(scaled.violations(rows)))
        is_idle = predicted <= IDLE * point.violation
        if is_idle and history[-1] == np.inf and damping > LEAST_DAMPING:
            damping /= DAMPING_GROWTH**3
            continue
        if is_idle or point.violation > CUT * history[-WINDOW]:
            x = less_infeasible(problem, point.sample, scaled.row_weights())
            if x is None and not has_kinked_rows and (tied := _tied_rows(problem, point.sample)):
                problem.estimates = problem.estimates.with_kinks(tied)
                return restore(problem, point.sample, monitor, method)
            if x is None or (lower := differentiated(problem, x)) is None:
                return point.sample, Ending.INFEASIBLE
            if not escapes:
                return lower, None
            point, escapes = scaled.attach(scaled.point(lower)), escapes - 1
            damping, history = FIRST_DAMPING, [np.inf] * WINDOW
            continue
        trial = scaled.evaluate(point.x + direction)
        ratio = (point.violation - trial.violation) / predicted
        if not (trial.sample.is_defined and model.learns(trial, ratio > POOR) and ratio > POOR):
            damping *= model.damping_growth
            history[-1] = min(history[-1], point.violation)
            continue
        # Only steps that the damping no longer holds back count towards giving up.
        is_held_back = ratio > GOOD and damping > LEAST_DAMPING
        history.append(np.inf if is_held_back else point.violation)
        damping /= DAMPING_GROWTH if is_held_back else 1.0
        point = trial
        if monitor.record(point.sample, no_multipliers.copy, method):
            return point.sample, Ending.CALLBACK
    return point.sample, None


def _tied_rows(problem: Problem, sample: Sample) -> dict[int, float]:
    """Return the broken inequalities as kinks, if their differences are wrong.

    Where the entries of a `min` are tied, no single variable changes it, and only cuts show a way.
    """
    could_be_tied = problem.differences and can_use_cuts(problem)
    if not could_be_tied or are_differences_sound(problem, sample):
        return {}
    is_broken = (problem.violations(sample.rows) > 0) & ~problem.is_equality
    turns = np.where(sample.rows < problem.row_lower, -1.0, 1.0)
    return {1 + int(row): float(turns[row]) for row in is_broken.nonzero()[0]}


class _SmoothModel:
    """The rows' tangents. With delta equal to the violation, it keeps its scale as that falls."""

    damping_growth = DAMPING_GROWTH

    def __init__(self, scaled: ScaledProblem) -> None:
        self._scaled, self._solver = scaled, AnyPenaltySolver(scaled)

    def step(self, point: Point, diagonal: Array) -> tuple[Array, Array]:
        """Return the step under this damping, and the rows that it predicts."""
        point.gradient = np.zeros(point.x.size)
        if self._scaled.problem.is_sparse:
            self._solver.load(point, SparseHessian(diagonal_array(diagonal)), True)
        else:
            self._solver.load(point, np.diag(diagonal), True)
        mu = SMOOTHING * min(point.violation, 1.0) / (point.x.size + point.rows.size)
        mu = mu if self._scaled.is_large else 0.0
        penalty = Penalty(0.0 * point.rows, point.violation, self._scaled.floor, mu)
        step = self._solver.minimise(penalty, 0.0, np.inf)
        return (point.gradient, point.rows) if step is None else (step.direction, step.rows)

    def learns(self, trial: Point, is_better: bool) -> bool:
        """Take in a trial. Return whether it now has its derivatives."""
        if not (is_better and self._scaled.problem.differentiate(trial.sample)):
            return False
        self._scaled.attach(trial)
        self._solver.advance(1.0)
        return True


class _KinkedModel:
    """The same with cuts, without which every kink would look like a minimum of the violation."""

    def __init__(self, scaled: ScaledProblem, start: Point) -> None:
        self._scaled, self._seeds = scaled, count(0, 2)
        near = on_one_piece(scaled.problem, start.sample, next(self._seeds), False)[0]
        self._bundle = Bundle(Tangent.at(scaled.attach(scaled.point(near or start.sample))))
        # As many pieces as there are variables may meet, and each takes a null step to find.
        self.damping_growth = NULL_STEP_GROWTH ** min(FEW_PIECES / start.x.size, 1.0)

    def step(self, point: Point, diagonal: Array) -> tuple[Array, Array]:
        senses, normals = senses_of(self._scaled), self._bundle.tangents[0].normals.copy()
        senses[0] = normals[0] = 0.0  # the objective has no say
        cuts = self._bundle.cuts(point, senses)
        step = CuttingPlanes(self._scaled, point, normals, cuts, senses).minimise(
            np.diag(diagonal), point.violation, 0.0 * point.rows
        )
        if step is None:
            return normals[0], point.rows
        self._bundle.note_use(step.held.tangents)
        return step.direction, step.rows

    def learns(self, trial: Point, is_better: bool) -> bool:
        scaled = self._scaled
        near = on_one_piece(scaled.problem, trial.sample, next(self._seeds), is_better)[0]
        if near is None:
            return False
        trial.sample.gradient, trial.sample.jacobian = near.gradient, near.jacobian
        scaled.attach(trial)
        self._bundle.add(Tangent.at(scaled.attach(scaled.point(near))), is_better)
        return True
