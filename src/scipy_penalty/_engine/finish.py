"""The last steps of a solved problem: onto the active bounds and linear rows.

Callers of SLSQP rely on those being met to 1e-10, and `differential_evolution` rejects a polished
point that breaks an inequality by any amount.
"""

import numpy as np

from .._linalg.arrays import all_finite, largest, row_maxima
from .._problem.problem import Sample
from .._types import EPSILON, Array
from .descent import Descent
from .model import Step
from .outcome import Ending, Outcome

EXACT = 1e-10  # in the user's units
INSIDE = 3e-13  # how far inside an inequality the step aims
STRAIGHT = 1e-6  # a row whose gradient changed less than this, relatively, counts as linear
NEGLIGIBLE = 1e-9  # a relative move that is a tenth of a difference step
LOOSE = 2e-7  # a scaled violation that one more step is worth
SHARP = 1e-11  # a smoothing that no longer shows in x
FINISHING_STEPS = 3


def finish(descent: Descent, outcome: Outcome) -> Outcome:
    """Return a solution that meets its active limits more exactly, or else the given one."""
    for _ in range(FINISHING_STEPS):
        if descent.monitor.exhausted() is not None or _is_finished(descent):
            break
        if descent.point.sample is outcome.sample and _nudge(descent):
            outcome.sample = descent.point.sample
            return descent.outcome(Ending.CALLBACK) if descent.record() else outcome
        if descent.strategy.sharpen(fully=True) or descent.step is None:
            descent.propose()
        if descent.step is None or not _move(descent, descent.step):
            break
        stopped = descent.record()
        step = descent.propose()
        found = None if step is None else descent.verdict(step)
        if stopped:
            return descent.outcome(Ending.CALLBACK)
        if found is not None and found.ending is Ending.SOLVED:
            outcome = found
    if not descent.monitor.nit and descent.monitor.exhausted() is None:
        descent.record()  # SciPy's methods count one iteration at a start that is already optimal
    return outcome


def _is_finished(descent: Descent) -> bool:
    point, step, scaled = descent.point, descent.step, descent.scaled
    if step is None:
        return True
    if step.gaps is not None:
        # Smoothing keeps an active row about mu inside, and pushes on an idle one by less.
        blur = step.mu * (1.0 if largest(step.multipliers) > step.mu**0.5 else 1e-4)
        if largest(_onto_bounds(descent, step)) > 0 or (
            blur > SHARP and step.slack.size + step.gaps[0].size
        ):
            return False
    if not scaled.has_equalities and np.count_nonzero(point.rows < scaled.inside):
        return False
    off = np.abs(point.rows / scaled.row_factors) * (np.abs(step.multipliers) > step.slack)
    if largest(off) <= EXACT:
        return True
    if point.violation > LOOSE:
        return False
    ones = np.ones(point.x.size)
    lengths = row_maxima(point.jacobian, ones)
    straight = row_maxima(point.jacobian - descent.first.jacobian, ones) <= STRAIGHT * lengths
    rounding = 10 * EPSILON * abs(point.jacobian).dot(np.abs(point.x))
    return not np.count_nonzero(straight & (off > EXACT) & (np.abs(point.rows) > rounding))


def _onto_bounds(descent: Descent, step: Step) -> Array:
    """Return the move that puts each variable that a bound holds exactly on it."""
    point, scaled = descent.point, descent.scaled
    force = point.gradient - point.transposed.dot(step.multipliers)
    move = np.where(force > 0, scaled.lower, scaled.upper) - point.x
    after = np.abs(move - step.direction)
    return np.where(
        (after < np.abs(force)) & (np.abs(force) > 1e3 * EXACT) & (after < 1e-4), move, 0.0
    )


def _inward(descent: Descent, misses: Array) -> Array:
    """Return the move that takes up the active rows' misses and ends just inside them."""
    point, scaled = descent.point, descent.scaled
    if not scaled.has_equalities:
        rounding = 4 * EPSILON * abs(point.jacobian).dot(np.abs(point.x))
        misses = misses - INSIDE * np.minimum(np.abs(scaled.row_factors), 10.0) - rounding
    return descent.solver.correction(misses)


def _nudge(descent: Descent) -> bool:
    """Finish by a move so short that the derivatives still hold, if one will do."""
    point, step, scaled = descent.point, descent.step, descent.scaled
    if step is None or step.gaps is not None:
        return False
    move = _inward(descent, point.rows)
    if not 0 < largest(move) <= NEGLIGIBLE * point.size:
        return False
    trial = scaled.evaluate(point.x + move)
    if not (
        abs(trial.value) < np.inf and trial.violation <= point.violation * scaled.has_equalities
    ):
        return False
    trial.sample.gradient, trial.sample.jacobian = point.sample.gradient, point.sample.jacobian
    descent.point = scaled.attach(trial)
    return True


def _move(descent: Descent, step: Step) -> bool:
    """Take the whole step, aiming just inside the inequalities. Return whether it is defined."""
    point, scaled = descent.point, descent.scaled
    x = point.x + step.direction
    inward = _inward(descent, step.misses)
    x += inward if largest(inward) < 1e-6 else 0.0
    if step.gaps is not None:
        onto = _onto_bounds(descent, step)
        x = np.where(onto > 0, scaled.upper, np.where(onto < 0, scaled.lower, x))
    trial = scaled.evaluate(x)
    if not (
        abs(trial.value) < np.inf
        and all_finite(trial.rows)
        and _differentiate(descent, trial.sample)
    ):
        return False
    descent.solver.advance(1.0)
    descent.point, descent.multipliers = scaled.attach(trial), step.multipliers
    return True


def _differentiate(descent: Descent, sample: Sample) -> bool:
    """Add derivatives; within one difference step, the last differences hold here just as well."""
    problem, last = descent.problem, descent.point.sample
    distance = np.abs(sample.x - last.x)
    if problem.is_all_differenced and all(
        (distance <= d.steps).all() for d in problem.differences.values()
    ):
        sample.gradient, sample.jacobian = last.gradient, last.jacobian
        return True
    return problem.differentiate(sample)
