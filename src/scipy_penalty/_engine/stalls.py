"""The remedies for a stall that keep the descent, with its scaling and curvature."""

from .._problem.sizes import refine_typical_sizes
from .descent import Descent
from .difference_check import differences_mislead, noise_has_fallen
from .outcome import Ending, Outcome

NEARLY_FEASIBLE = 1e-3  # scaled violation below which noise may be what stops a descent


def converge(descent: Descent) -> Outcome:
    """Run a descent with its remedies, and again if it succeeds by noise that is not there."""
    outcome = _remedied(descent)
    is_solved = outcome.ending is Ending.SOLVED
    if is_solved and noise_has_fallen(descent.problem, outcome) and descent.refresh():
        return _remedied(descent)
    return outcome


def _remedied(descent: Descent) -> Outcome:
    """Run a descent, then go on with sharper differences, then with relaxed limits."""
    problem = descent.problem
    outcome = descent.run()
    if (
        outcome.ending is Ending.SOLVED
        and problem.differences
        and differences_mislead(problem, outcome)
    ):
        outcome.ending = Ending.STALLED
    elif not _may_be_noise(descent, outcome):
        return outcome
    if problem.differences or not problem.is_sharpened:
        refine_typical_sizes(problem, outcome.sample)
        problem.sharpen(outcome.sample.x)
        if descent.refresh():
            outcome = descent.run()
    if _stalls_within_tolerance(descent, outcome):
        descent.relax()
        outcome = descent.run()
        if _stalls_within_tolerance(descent, outcome) and descent.loosen():
            outcome = descent.run()
            _stalls_within_tolerance(descent, outcome)
    return outcome


def _may_be_noise(descent: Descent, outcome: Outcome) -> bool:
    is_stuck = outcome.ending is Ending.STALLED and not descent.needs_renewal
    return is_stuck and descent.point.violation < NEARLY_FEASIBLE


def _stalls_within_tolerance(descent: Descent, outcome: Outcome) -> bool:
    """Judge a stall with noise discounted. Return whether it is feasible, yet still a stall."""
    if not _may_be_noise(descent, outcome):
        return False
    judge = descent.judge
    outcome.residuals = judge.measure(outcome.sample, outcome.multipliers, at_limit=True)
    if judge.accepts(outcome.sample, outcome.residuals):
        outcome.ending = Ending.SOLVED
        return False
    return judge.is_feasible(outcome.residuals)
