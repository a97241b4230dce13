"""The line search: backtracking on the true merit function, along a corrected arc."""

import numpy as np

from .._linalg.arrays import all_finite, largest
from .._types import Array
from .model import Merit, ModelSolver, Step
from .scaling import Point, ScaledProblem

SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
TRIALS = 20
SHORTEST_CUT, LONGEST_CUT = 0.1, 0.5  # safeguards on the interpolated share
UNDEFINED_CUT = 0.3  # with nothing to interpolate
OVERCORRECTION = 1.0  # extra bend towards the inside of keep_feasible rows


def line_search(
    problem: ScaledProblem,
    solver: ModelSolver,
    point: Point,
    step: Step,
    merit: Merit,
    *,
    share: float,
    shortest: float,
    noise: float,
    most_violation: float,
) -> tuple[Point, float] | None:
    """Return an acceptable point with its derivatives, and the share of the step that gave it.

    Trials lie on ``x + t d + t² e``, where e corrects for the rows' curvature once a trial has
    shown it. A trial at which anything is NaN or infinite is simply too long.

    Parameters
    ----------
    share : float
        The first t.
    shortest : float
        Give up on moves shorter than this.
    noise : float
        The rise in merit that may be put down to rounding.
    """
    bend: Array | None = None
    for _ in range(TRIALS):
        x = point.x + (step.direction if share == 1 else share * step.direction)
        trial = problem.evaluate(x if bend is None else x + share**2 * bend)
        value = merit(trial.x, trial.value, trial.rows, share)
        wanted = merit.reference + SUFFICIENT * share * merit.slope + noise
        if -np.inf < value <= wanted and trial.violation <= most_violation:
            if problem.problem.differentiate(trial.sample):
                return problem.attach(trial), share
            value = np.nan
        elif bend is None:
            correction = _correction(problem, solver, point, step, trial, share)
            if correction is not None:
                # The correction's effect is predictable, so a hopeless one costs no evaluation.
                objective = trial.value + point.gradient.dot(correction)
                rows = trial.rows + point.jacobian.dot(correction)
                if not merit(trial.x + correction, objective, rows, share) > wanted:
                    bend = correction / share**2
                    continue
        excess = value - merit.start - share * merit.slope
        if 0 < excess < np.inf:
            share *= min(max(-0.5 * share * merit.slope / excess, SHORTEST_CUT), LONGEST_CUT)
        else:
            share *= UNDEFINED_CUT
        if share * step.length < shortest:
            break
    return None


def _correction(
    problem: ScaledProblem, solver: ModelSolver, point: Point, step: Step, trial: Point, share: float
) -> Array | None:
    """Return the second-order correction at a rejected trial, unless it is too long to trust."""
    error = trial.rows - point.rows - share * (step.rows - point.rows)
    if problem.problem.region.guards:
        error = np.nan_to_num(error) - OVERCORRECTION * problem.kept * np.abs(np.nan_to_num(error))
    elif not (np.isfinite(trial.value) and all_finite(error)):
        return None
    if largest(error) <= 1e-9 * share * step.length:
        return None
    correction = solver.correction(error)
    return correction if 0 < largest(correction) <= share * step.length else None
