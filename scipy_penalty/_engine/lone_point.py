"""Prepare a point that no descent of ours has reached, and put it to the certificate."""

from dataclasses import replace

from .._problem.probing.examination import examine, start_at
from .._problem.probing.scales import has_far_variables
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .._verdict.certificate import Certifier
from .._verdict.diagnosis.multipliers import estimate_multipliers
from .._verdict.kkt import Tolerances
from .._verdict.outcome import Ending, Outcome
from .bundle_descent import BundleDescent, can_use_cuts
from .iteration import Start
from .monitor import Budget, Monitor


def judge_point(problem: Problem, x: Array, tolerances: Tolerances) -> Outcome | None:
    """Judge x as a solve would: as it is, and then with noise, kinks and scales measured.

    Return None if it is undefined.
    """
    problem.estimates = replace(problem.estimates, is_central=True)
    if (sample := start_at(problem, x)) is None:
        return None
    if not has_far_variables(problem, x):  # whose magnitude may be no guide to their scale
        outcome = judge_sample(problem, sample, tolerances)
        if outcome.success or outcome.mismatch is not None:
            return outcome
    is_on_kink = examine(problem, sample, sample) and can_use_cuts(problem)
    if problem.differences and not problem.differentiate(sample):
        return None
    return judge_sample(problem, sample, tolerances, is_on_kink=is_on_kink)


def judge_sample(
    problem: Problem, sample: Sample, tolerances: Tolerances, *, origin: Sample | None = None,
    is_on_kink: bool = False, multipliers: Array | None = None, is_thorough: bool = True,
    method: str = "",
) -> Outcome:  # fmt: skip
    """Judge a differentiated sample under these multipliers, or fitted ones.

    The `origin` is where another solver began its descent to it.
    """
    certifier = Certifier(problem, sample, tolerances, origin=origin)
    if is_on_kink:
        monitor = Monitor(problem, Budget())
        descent = BundleDescent(Start(sample), certifier, monitor, method, may_move=False)
        candidate = descent.run()[1]
    else:
        if multipliers is None:
            multipliers = estimate_multipliers(problem, sample) if sample.rows.size else sample.rows
        candidate = Outcome(Ending.STALLED, sample, multipliers, method)
    return certifier.judge(candidate, is_thorough)
