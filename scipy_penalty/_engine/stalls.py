"""The remedies for a stall that keep the descent, with its scaling and curvature."""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import largest
from .._problem.knowledge.kinks import learn_kinks_at
from .._problem.knowledge.noise import is_outdated, learn_noise
from .._problem.knowledge.scales import learn_scales, learn_scales_from_start
from .._problem.knowledge.survey import survey_scales
from .._problem.problem import Problem
from .._verdict.difference_check import differences_mislead, look_off_a_plateau
from .._verdict.outcome import Ending, Outcome
from .bundle_descent import can_use_cuts
from .descent import Descent
from .finish import mended
from .progress import OUTGROWN

NEARLY_FEASIBLE = 1e-3  # scaled violation below which noise may be what stops a descent
SHARP_BEND = 1e5  # a curvature, over a move of a variable's size, that puts that size in doubt
MEASUREMENTS = 8  # of the noise in one descent; it often falls with the values
AVERAGED, MOST_AVERAGED = 4, 16  # differences: the factor at each stall, which halves their noise
OTHER_STEPS = 2.0  # a factor between the difference steps taken and due that is worth a gradient


def converge(descent: Descent) -> Outcome:
    """Run a descent; go on with differences that suit the noise, and then with relaxed limits."""
    problem = descent.problem
    for differences in problem.difference_groups:
        differences.repeats = 1
    outcome = descent.run()
    if outcome.success and problem.differences and differences_mislead(problem, outcome):
        outcome = replace(outcome, ending=Ending.STALLED)
    elif outcome.success and problem.differences:
        look_off_a_plateau(problem, outcome, descent.judge.start)
        outcome = descent.judge.reviewed(outcome)
    known = problem.known
    may_mislead = bool(problem.differences) and _is_stuck(descent, outcome)
    if may_mislead and learn_scales_from_start(problem, descent.judge.start.x, outcome.sample.x):
        # The difference steps were too long, which also makes a bend look like a kink.
        descent.needs_renewal, descent.has_met_kink = True, False
        return outcome
    is_doubtful = _is_stuck(descent, outcome) or (outcome.success and known.wants_central)
    is_doubtful |= bool(problem.differences) and descent.point.slope > OUTGROWN  # as across a jump
    if is_doubtful and not descent.has_met_kink and not problem.has_rough_slopes:
        descent.has_met_kink = learn_kinks_at(problem, outcome.sample) and can_use_cuts(problem)
    if descent.has_met_kink and (outcome.success or outcome.ending is Ending.STALLED):
        return replace(outcome, ending=Ending.STALLED)
    may_learn = not known.is_rough and (problem.differences or not known.is_measured)
    if may_learn and _may_be_noise(descent, outcome):
        if problem.differences and _learns_sizes(descent, outcome):
            return outcome
        learn_scales(problem, outcome.sample)
        learn_noise(problem, outcome.sample.x)
        if descent.refresh():
            outcome = descent.run()
    for _ in range(MEASUREMENTS):
        outcome = _at_the_limit(descent, outcome)
        if not (_follow_the_noise(descent, outcome) or _average_more(descent, outcome)):
            break
        outcome = descent.run()
    if may_learn and not problem.differences and _may_be_noise(descent, outcome):
        _learns_sizes(descent, outcome)  # last, since given derivatives do not depend on them
    return outcome


def _learns_sizes(descent: Descent, outcome: Outcome) -> bool:
    """Survey the scales at a sharp bend. Return whether that calls for a fresh start."""
    problem, x0 = descent.problem, descent.judge.start.x
    descent.needs_renewal = _bends_sharply(problem, outcome) and survey_scales(
        problem, outcome.sample, x0
    )
    return descent.needs_renewal


def _follow_the_noise(descent: Descent, outcome: Outcome) -> bool:
    """Measure the noise again if the outcome rests on a stale figure. Return whether it did."""
    problem, x = descent.problem, outcome.sample.x
    is_open = outcome.success or (_is_stuck(descent, outcome))
    if not (problem.known.is_rough and is_open and is_outdated(problem, outcome.sample)):
        return False
    learn_noise(problem, x)
    ratios = [
        each.step_lengths(problem.sizes(x)) / each.steps for each in problem.difference_groups
    ]
    if not (any(largest(np.log(r)) > np.log(OTHER_STEPS) for r in ratios) and descent.refresh()):
        descent.resume()
    return True


def _average_more(descent: Descent, outcome: Outcome) -> bool:
    """Go on from a stall in noise with the mean of more differences. Return False at the limit."""
    groups = [each for each in descent.problem.difference_groups if each.stencil is not None]
    if not (descent.problem.known.is_rough and groups and _may_be_noise(descent, outcome)):
        return False
    if groups[0].repeats >= MOST_AVERAGED:
        return False
    for differences in groups:
        differences.repeats *= AVERAGED
    return descent.refresh()


def _at_the_limit(descent: Descent, outcome: Outcome) -> Outcome:
    """Judge a stall with noise discounted. While it is feasible, relax the limits and go on."""
    judge = descent.judge
    is_rough = descent.problem.known.is_rough and descent.problem.differences
    for remedy in (None,) if is_rough else (descent.relax, descent.loosen, None):
        if not _may_be_noise(descent, outcome):
            break
        sample = mended(descent, outcome) if is_rough else outcome.sample
        found = judge.verdict(sample, outcome.multipliers, outcome.method, at_limit=True)
        outcome = replace(found, hessian=outcome.hessian)
        if (
            found.success
            or found.rival
            or not (judge.is_feasible(found.measured) and remedy and remedy())
        ):
            break
        outcome = descent.run()
    return outcome


def _bends_sharply(problem: Problem, outcome: Outcome) -> bool:
    if outcome.hessian is None:
        return True
    return largest(outcome.hessian.diagonal() * problem.sizes(outcome.sample.x) ** 2) > SHARP_BEND


def _is_stuck(descent: Descent, outcome: Outcome) -> bool:
    return outcome.ending is Ending.STALLED and not (descent.needs_renewal or outcome.rival)


def _may_be_noise(descent: Descent, outcome: Outcome) -> bool:
    return (
        _is_stuck(descent, outcome)
        and descent.point.violation < NEARLY_FEASIBLE + descent.scaled.feasible
    )
