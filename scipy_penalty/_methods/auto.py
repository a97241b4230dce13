"""Which methods to try, in order."""

from collections.abc import Sequence
from functools import partial

from .._engine.driver import Attempt, solve
from .._engine.monitor import Monitor
from .._problem.problem import Problem
from .._step.curvature.sources import CurvatureFactory, quasi_newton
from .._step.model import Strategy
from .._types import Array
from .._verdict.kkt import Tolerances
from .._verdict.outcome import Outcome, WarmStart
from .auglag import AugmentedLagrangian
from .barrier import Barrier
from .hyperbolic import Hyperbolic

STRATEGIES: dict[str, type[Strategy]] = {
    "hyperbolic": Hyperbolic,
    "auglag": AugmentedLagrangian,
    "barrier": Barrier,
}
STARTS_ALONE = 6  # fresh starts of a method that is named
STARTS_SHARED = 2  # of each method that `auto` tries, since another path is likelier to help

_LARGE = tuple(Attempt(m, STARTS_SHARED) for m in (Barrier, Hyperbolic, AugmentedLagrangian))
_SMALL = tuple(Attempt(m, STARTS_SHARED) for m in (AugmentedLagrangian, Hyperbolic, Barrier))
# Far from a solution the exact Hessian can mislead, where a convex estimate does not.
_CONVEX = Attempt(AugmentedLagrangian, STARTS_SHARED, quasi_newton)
_SMALL_WITH_HESSIANS = *_SMALL[:2], _CONVEX, _SMALL[2], _CONVEX._replace(resumes=True)


def solve_with(
    method: str,
    problem: Problem,
    x0: Array,
    tolerances: Tolerances,
    monitor: Monitor,
    warm: WarmStart | None = None,
    curvature: CurvatureFactory | None = None,
) -> Outcome:
    """Solve a canonical problem with the named method, or with ``"auto"``."""
    return solve(problem, x0, partial(plan_for, method), tolerances, monitor, warm, curvature)


def plan_for(method: str, problem: Problem) -> Sequence[Attempt]:
    """Return the named method alone, or for ``"auto"`` all three, the most promising first."""
    if method != "auto":
        return (Attempt(STRATEGIES[method], STARTS_ALONE),)
    if problem.is_large:
        return _LARGE
    return _SMALL if problem.objective.hess is None else _SMALL_WITH_HESSIANS
