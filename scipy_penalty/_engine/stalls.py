"""The remedies for a stall that keep the descent, with its scaling and curvature."""

from dataclasses import replace

from .._problem.knowledge.noise import learn_noise, noise_has_fallen
from .._problem.knowledge.scales import learn_scales
from .._verdict.difference_check import differences_mislead
from .._verdict.outcome import Ending, Outcome
from .descent import Descent

NEARLY_FEASIBLE = 1e-3  # scaled violation below which noise may be what stops a descent


def converge(descent: Descent) -> Outcome:
    """Run a descent with its remedies, and again if it succeeds by noise that is not there."""
    problem, outcome = descent.problem, _remedied(descent)
    if outcome.success and noise_has_fallen(problem, outcome.sample.x) and descent.refresh():
        return _remedied(descent)
    return outcome


def _remedied(descent: Descent) -> Outcome:
    """Run a descent, then go on with central differences, then with relaxed limits."""
    problem = descent.problem
    outcome = descent.run()
    if outcome.success and problem.differences and differences_mislead(problem, outcome):
        outcome = replace(outcome, ending=Ending.STALLED)
    elif not _may_be_noise(descent, outcome):
        return outcome
    if problem.differences or not problem.known.is_measured:
        learn_scales(problem, outcome.sample)
        learn_noise(problem, outcome.sample.x)
        if descent.refresh():
            outcome = descent.run()
    for remedy in descent.relax, descent.loosen, None:
        if not _may_be_noise(descent, outcome):
            break
        found = descent.judge.verdict(outcome.sample, outcome.multipliers, outcome.method, True)
        outcome = replace(found, hessian=outcome.hessian)
        if outcome.success or not (
            descent.judge.is_feasible(found.measured) and remedy and remedy()
        ):
            break
        outcome = descent.run()
    return outcome


def _may_be_noise(descent: Descent, outcome: Outcome) -> bool:
    is_stuck = outcome.ending is Ending.STALLED and not descent.needs_renewal
    return is_stuck and descent.point.violation < NEARLY_FEASIBLE
