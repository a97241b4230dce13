"""Minimise the violation alone, for a descent that is stuck at an infeasible point.

This is the exterior penalty with the objective's weight taken to zero. Its model has no
multipliers and no curvature but Levenberg and Marquardt's damping, so neither can mislead it.
"""

import numpy as np
from scipy import sparse

from .._linalg.sparse_kkt import SparseHessian
from .._problem.problem import Problem, Sample
from .model import Penalty
from .monitor import Monitor
from .outcome import Ending
from .scaling import FEASIBLE, Point, ScaledProblem
from .solvers import model_solver

FIRST_DAMPING = 1e-2  # times the violation, which makes the last steps Newton's
DAMPING_GROWTH = 5.0
MOST_DAMPING = 1e12
POOR, GOOD = 0.1, 0.5  # shares of the predicted fall in violation
TRAPPED = 1e-4  # relative slope of the violation below which it counts as stationary
WINDOW = 10  # steps in which the violation must fall
CUT = 0.98  # by this factor
STEPS = 200


def restore(problem: Problem, start: Sample, monitor: Monitor, method: str) -> tuple[Sample, Ending]:
    """Return a less infeasible sample, and SOLVED if it is feasible or else why it is not."""
    scaled = ScaledProblem(problem, start)
    solver = model_solver(scaled, is_smooth=False)
    point = scaled.attach(scaled.point(start))
    n, no_multipliers = point.x.size, np.zeros(start.rows.size)
    damping, history = FIRST_DAMPING, [np.inf] * WINDOW
    while point.violation > FEASIBLE:
        if (ending := monitor.exhausted()) is not None:
            return point.sample, ending
        crawling = point.violation > CUT * history[-WINDOW]
        if scaled.violation_slope(point) < TRAPPED or crawling or damping > MOST_DAMPING:
            return point.sample, Ending.INFEASIBLE
        if len(history) > STEPS:
            return point.sample, Ending.STALLED
        # In units of the violation, so that the model keeps its scale as that falls.
        point.gradient = np.zeros(n)
        diagonal = damping / np.maximum(np.abs(point.x), 1.0) ** 2
        hessian = SparseHessian(sparse.diags_array(diagonal).tocsr()) if problem.is_sparse else np.diag(diagonal)
        solver.load(point, hessian, True)
        smoothing = 1e-4 * min(point.violation, 1.0) / (n + point.rows.size)
        step = solver.minimise(Penalty(0.0 * point.rows, point.violation, scaled.floor, smoothing), 0.0, np.inf)
        trial, share = point, 0.0
        if step is not None:
            trial = scaled.evaluate(point.x + step.direction)
            predicted = point.violation - float(np.linalg.norm(scaled.violations(step.rows)))
            share = (point.violation - trial.violation) / predicted if predicted > 0 else 0.0
        if not (share > POOR and _is_defined(problem, trial)):
            damping *= DAMPING_GROWTH
            continue
        damping /= DAMPING_GROWTH if share > GOOD else 1.0
        history.append(point.violation)
        point = scaled.attach(trial)
        solver.advance(1.0)
        if monitor.record(point.sample, no_multipliers.copy, method):
            return point.sample, Ending.CALLBACK
    return point.sample, Ending.SOLVED


def _is_defined(problem: Problem, point: Point) -> bool:
    return abs(point.value) < np.inf and problem.differentiate(point.sample)
