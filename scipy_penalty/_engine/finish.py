"""The last steps of a solved problem: onto the active bounds and linear rows.

Callers of SLSQP rely on those being met to 1e-10, and `differential_evolution` rejects a polished
point that breaks an inequality by any amount.
"""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import filled, largest
from .._problem.derivatives.differences import NOISY
from .._problem.evaluation.budget import tolerating_errors
from .._problem.sample import Sample
from .._step.model import Step
from .._types import EPSILON, Array, Mask
from .._verdict.outcome import Ending, Outcome
from .descent import Descent
from .inward import least_margins
from .iteration import Stop

EXACT = 1e-10  # in the user's units
STRAIGHT = 1e-6  # a row whose gradient changed less than this, relatively, counts as linear
LOOSE = 2e-7  # a scaled distance from a curved row that smoothing or differences may leave
SHARP = 1e-13  # a smoothing that no longer shows in x
NUDGE = 5e-9  # a relative move within one difference step, which needs no new differences
LAST_BITS = 1e-11  # one that needs no new derivatives of any kind
LONGEST_PROJECTION = 1e-6  # a longer move onto the rows is a sign that they are dependent
NEAR_BOUND = 1e-4  # the largest scaled gap of a bound that holds
LEAST_MULTIPLIER = 1e-7  # the least scaled multiplier of such a bound
FINISHING_STEPS = 3  # Newton's, of which removing the smoothing may take two
PROJECTIONS = 3  # of a noisy point onto its rows


class FinishedDescent(Descent):
    """A descent that ends as exactly on its active limits as the functions allow."""

    def run(self) -> tuple[Stop | None, Outcome]:
        stop, outcome = super().run()
        is_noisy = self.problem.gradient_precision > NOISY
        if stop is Stop.STALLED and is_noisy:
            return stop, replace(outcome, sample=_projected(self, outcome.sample))
        if stop is Stop.CONVERGED and not is_noisy:
            finished = _finish(self, outcome)
            # On a fine mesh, the small moves onto many limits can add up to a rise that counts.
            is_worse = finished is not outcome and self.certifier.is_refuted_by(finished, outcome)
            outcome = outcome if is_worse and finished.ending is not Ending.CALLBACK else finished
        return None if outcome.ending is Ending.CALLBACK else stop, outcome


def _finish(descent: Descent, outcome: Outcome) -> Outcome:
    """Return a candidate that meets its active limits more exactly, or else the given one."""
    verified, is_whole = descent.point, True
    for attempt in range(FINISHING_STEPS):
        step = descent.step
        if step is None or descent.monitor.exhausted():
            break
        if descent.point is verified and _is_finished(descent, step):
            break
        if descent.strategy.reduce_smoothing(fully=True) and (step := descent.propose()) is None:
            break
        if not _move(descent, _target(descent, step, is_whole), step):
            break
        if descent.record():
            return descent.outcome(Ending.CALLBACK)
        found = descent.candidate(step)
        if found is None and (renewed := descent.propose()) is not None:
            found = descent.candidate(renewed)  # with multipliers that belong to the new point
        if found is not None:
            outcome, verified = found, descent.point
            if _is_finished(descent, step):
                break
        elif step.gaps is not None and not attempt:
            continue  # removing the smoothing may take two of Newton's steps
        elif not is_whole:
            break
        descent.point, is_whole = verified, False
        descent.propose()
    return outcome


def _projected(descent: Descent, sample: Sample) -> Sample:
    """Return a noisy problem's point moved onto its active rows, as far as their noise allows.

    A step along noisy gradients leaves the rows a little, which a more precise row would show.
    """
    point, step, scaled = descent.point, descent.step, descent.scaled
    if step is None:
        return sample
    reach = min(
        largest(each.steps / scaled.problem.scales(point.sample.x))
        for each in scaled.problem.difference_groups
    )
    best, is_active = point, np.abs(step.multipliers) > step.slack
    for _ in range(PROJECTIONS):
        misses = np.where(is_active, best.rows, scaled.violations(best.rows))
        trial = scaled.evaluate(best.x + descent.solver.correction(misses))
        if not (trial.sample.is_defined and largest(trial.x - point.x) < reach * point.size):
            break
        best = trial
    best.sample.gradient, best.sample.jacobian = point.sample.gradient, point.sample.jacobian
    return best.sample


def _is_finished(descent: Descent, step: Step) -> bool:
    point, scaled = descent.point, descent.scaled
    if step.gaps is not None and step.slack.size + step.gaps[0].size:
        # Smoothing keeps an active row about mu inside, and pushes on an idle one by less.
        smoothing = step.mu * (1.0 if largest(step.multipliers) > step.mu**0.5 else 1e-4)
        held, bounds = _held_variables(descent, step)
        if smoothing > SHARP or np.count_nonzero(held & (point.x != bounds)):
            return False
    if not scaled.has_equalities and np.count_nonzero(point.rows < scaled.inside):
        return False
    gaps = point.rows * (np.abs(step.multipliers) > step.slack)
    if largest(off := gaps / scaled.row_factors) <= EXACT:
        return True
    entries = abs(point.jacobian)
    rounding = 10 * EPSILON * entries.dot(np.abs(point.x))
    gaps = np.abs(gaps) * (np.abs(gaps) > rounding)
    if largest(gaps) > LOOSE and (step.gaps is not None or descent.problem.differences):
        return False
    ones = filled(point.x.size, 1.0)
    change = abs(point.jacobian - descent.first.jacobian).dot(ones)
    is_straight = change <= STRAIGHT * entries.dot(ones)
    return largest(off * is_straight * (gaps > 0)) <= EXACT


def _held_variables(descent: Descent, step: Step) -> tuple[Mask, Array]:
    """Return which variables a bound holds, and the bound that each is pushed towards."""
    point, scaled = descent.point, descent.scaled
    residual = point.gradient - point.transposed.dot(step.multipliers)
    bounds = np.where(residual > 0, scaled.lower, scaled.upper)
    gaps = np.minimum(np.abs(bounds - point.x - step.direction), np.abs(bounds - point.x))
    return (gaps < np.minimum(np.abs(residual), NEAR_BOUND)) & (
        np.abs(residual) > LEAST_MULTIPLIER
    ), bounds


def _inward(descent: Descent, misses: Array) -> Array:
    """Return the move that takes up the active rows' misses and ends just inside them."""
    point, scaled = descent.point, descent.scaled
    if not scaled.has_equalities:
        rounding = 4 * EPSILON * abs(point.jacobian).dot(np.abs(point.x))
        misses = misses - least_margins(scaled) - rounding
    return descent.solver.correction(misses)


def _target(descent: Descent, step: Step, is_whole: bool) -> Array:
    """Return the next point: on the bounds that hold, and just inside the active inequalities.

    A whole step removes the smoothing. After it, or where that is enough, the point is only
    projected onto the rows, since a step along curved rows would leave them again.
    """
    point = descent.point
    move = _inward(descent, point.rows - step.slack)
    if is_whole and (step.gaps is not None or not 0 < largest(move) <= NUDGE * point.size):
        inward = _inward(descent, step.misses)
        move = step.direction + (inward if largest(inward) < LONGEST_PROJECTION else 0.0)
    x = point.x + move
    return x if step.gaps is None else np.where(*_held_variables(descent, step), x)


def _move(descent: Descent, x: Array, step: Step) -> bool:
    """Move without a line search, if the functions are defined there."""
    is_defined = False
    with tolerating_errors():  # as from log(0) on a bound; the candidate stands without this step
        trial = descent.scaled.evaluate(x)
        is_defined = trial.sample.is_defined and _differentiate(descent, trial.sample)
    if not is_defined:
        return False
    descent.solver.advance(1.0)
    descent.point, descent.multipliers = descent.scaled.attach(trial), step.multipliers
    return True


def _differentiate(descent: Descent, sample: Sample) -> bool:
    """Add derivatives; within a difference step, or the last bits, the last ones hold here too."""
    problem, last = descent.problem, descent.point.sample
    reaches = [LAST_BITS * problem.scales(last.x)]
    if problem.differences and problem.is_all_differenced:
        reaches = [differences.steps for differences in problem.difference_groups]
    if any(np.count_nonzero(np.abs(sample.x - last.x) > reach) for reach in reaches):
        return problem.differentiate(sample)
    sample.gradient, sample.jacobian = last.gradient, last.jacobian
    return True
