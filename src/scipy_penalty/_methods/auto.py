"""Which methods to try, in order."""

from collections.abc import Sequence
from functools import partial

from .._engine.curvature import CurvatureFactory
from .._engine.driver import solve
from .._engine.model import Strategy
from .._engine.monitor import Monitor
from .._engine.outcome import Outcome, WarmStart
from .._engine.verdict import Tolerances
from .._problem.problem import Problem
from .._types import Array
from .auglag import AugmentedLagrangian
from .barrier import Barrier
from .hyperbolic import Hyperbolic

STRATEGIES: dict[str, type[Strategy]] = {
    "hyperbolic": Hyperbolic,
    "auglag": AugmentedLagrangian,
    "barrier": Barrier,
}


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
    return solve(problem, x0, partial(_plan, method), tolerances, monitor, warm, curvature)


def _plan(method: str, problem: Problem) -> Sequence[type[Strategy]]:
    """Return the named method alone, or for ``"auto"`` all three, the most promising first."""
    if method != "auto":
        return (STRATEGIES[method],)
    if problem.is_large:
        return Barrier, Hyperbolic, AugmentedLagrangian
    return AugmentedLagrangian, Hyperbolic, Barrier
