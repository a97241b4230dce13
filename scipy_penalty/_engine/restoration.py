"""Minimise the violation alone, for a descent that is stuck at an infeasible point.

This is the exterior penalty with the objective's weight taken to zero. Its model has no
multipliers and no curvature but Levenberg and Marquardt's damping, so neither can mislead it.
"""

import numpy as np
from scipy import sparse

from .._linalg.sparse_kkt import SparseHessian
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.model import ModelSolver, Penalty
from .._step.scaling import Point, ScaledProblem
from .._step.solvers.choice import model_solver
from .._types import Array
from .._verdict.outcome import Ending
from .monitor import Monitor

FIRST_DAMPING = 1e-2  # times the violation, which makes the last steps Newton's
DAMPING_GROWTH = 6.0
LEAST_DAMPING = 1e-10
POOR, GOOD = 0.1, 0.6  # shares of the predicted fall in violation
IDLE = 1e-5  # a predicted fall below this share of the violation is none
WINDOW = 10  # steps in which the violation must fall
CUT = 0.98  # by this factor
TRIALS = 200


def restore(
    problem: Problem, start: Sample, monitor: Monitor, method: str
) -> tuple[Sample, Ending]:
    """Return a less infeasible sample, and STALLED if a descent should go on from it."""
    scaled = ScaledProblem(problem, start)
    solver = model_solver(scaled, is_smooth=False)
    point, no_multipliers = scaled.attach(scaled.point(start)), np.zeros(start.rows.size)
    damping, history = FIRST_DAMPING, [np.inf] * WINDOW
    for _ in range(TRIALS):
        if point.violation <= scaled.feasible:
            return point.sample, Ending.STALLED
        if (ending := monitor.exhausted()) is not None:
            return point.sample, ending
        direction, predicted = _damped_step(scaled, solver, point, damping)
        is_idle = predicted <= IDLE * point.violation
        if is_idle and history[-1] == np.inf and damping > LEAST_DAMPING:
            damping /= DAMPING_GROWTH**3
            continue
        if is_idle or point.violation > CUT * history[-WINDOW]:
            return point.sample, Ending.INFEASIBLE
        trial = scaled.evaluate(point.x + direction)
        share = (point.violation - trial.violation) / predicted
        if not (share > POOR and trial.sample.is_defined and problem.differentiate(trial.sample)):
            damping *= DAMPING_GROWTH
            history[-1] = min(history[-1], point.violation)
            continue
        # Only steps that the damping no longer holds back count towards giving up.
        is_held_back = share > GOOD and damping > LEAST_DAMPING
        history.append(np.inf if is_held_back else point.violation)
        damping /= DAMPING_GROWTH if is_held_back else 1.0
        point = scaled.attach(trial)
        solver.advance(1.0)
        if monitor.record(point.sample, no_multipliers.copy, method):
            return point.sample, Ending.CALLBACK
    return point.sample, Ending.STALLED


def _damped_step(
    scaled: ScaledProblem, solver: ModelSolver, point: Point, damping: float
) -> tuple[Array, float]:
    """Return the step, and the fall in violation that it predicts."""
    point.gradient = np.zeros(point.x.size)
    diagonal = damping / np.maximum(np.abs(point.x), 1.0) ** 2
    if scaled.problem.is_sparse:
        solver.load(point, SparseHessian(sparse.diags_array(diagonal).tocsr()), True)
    else:
        solver.load(point, np.diag(diagonal), True)
    # With delta equal to the violation, the model keeps its scale as that falls.
    mu = 1e-5 * min(point.violation, 1.0) / (point.x.size + point.rows.size)
    step = solver.minimise(
        Penalty(0.0 * point.rows, point.violation, scaled.floor, mu), 0.0, np.inf
    )
    if step is None:
        return point.gradient, 0.0
    return step.direction, point.violation - float(np.linalg.norm(scaled.violations(step.rows)))
