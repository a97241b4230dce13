"""Level 1: one block minimises its `Subproblem`, and replies with its term of psi(w)."""

from contextlib import closing
from functools import partial

import numpy as np

from ...._engine.monitor import Budget, Monitor, Progress
from ...._linalg.arrays import largest
from ...._methods.auto import solve_with
from ...._problem.sample import Sample
from ...._step.scaling import Point, ScaledProblem
from ...._types import Array
from ...._verdict.kkt import Tolerances
from ...._verdict.outcome import Ending, WarmStart
from ...part import Part, usage_of
from ..exchange import Memory, Reply, Request
from .optimality import active_set, gradient_noise, is_solved, off_limits
from .sensitivity import hessian_in_copies
from .subproblem import Subproblem

COLD_STEPS, WARM_STEPS = 400, 40  # in one sweep; the next sweep goes on from there
EVALUATIONS_PER_STEP = 2  # on average, so that failing line searches end the solve too
UNMOVED = 1e-2  # of the tolerance: with any larger error x takes a step, so that it follows w
ENGINE_SHARE = 1e-2  # of the tolerance, for the engine's own test: ours should end the solve first


def solve_block(part: Part, request: Request) -> Reply:
    """Solve a block's subproblem from where it last stood."""
    with part.opened() as own:
        request.briefing.apply(own)
        return _solve(Subproblem(part, own, request))


def _solve(sub: Subproblem) -> Reply:
    """Run the engine until the block meets the tolerance of this sweep."""
    request, problem = sub.request, sub.problem
    z, multipliers = sub.start()
    sample, ending = problem.evaluate(z), None
    has_derivatives = sample.is_defined and problem.differentiate(sample)
    if has_derivatives:
        sub.learn(z, request.memory.multipliers)
    if not (has_derivatives and is_solved(sub, sample, multipliers, UNMOVED)):
        is_cold = request.memory.joint is None
        steps = COLD_STEPS if is_cold else WARM_STEPS
        budget = Budget(steps, evaluations=EVALUATIONS_PER_STEP * steps)
        tight = ENGINE_SHARE * request.tolerance
        with closing(Monitor(problem, budget, [partial(_observe, sub)])) as monitor:
            outcome = solve_with(
                "auto" if is_cold else "auglag", problem, z,
                Tolerances(tight, tight), monitor,
                WarmStart(multipliers), lambda scaled, _: _Curvature(sub, scaled),
            )  # fmt: skip
        sample, multipliers, ending = outcome.sample, outcome.multipliers, outcome.ending
    if ending is Ending.UNDEFINED:
        return Reply(ending, request.memory, usage_of(sub.own))
    return _reply(sub, ending, sample, multipliers)


def _observe(sub: Subproblem, progress: Progress) -> bool:
    return is_solved(sub, progress.sample, progress.multipliers)


def _reply(sub: Subproblem, ending: Ending | None, sample: Sample, multipliers: Array) -> Reply:
    request, z = sub.request, sample.x
    joint = sub.learn(z, multipliers)
    h, u = sub.gaps(z)
    lent = request.lent.multipliers + request.lent.penalties * h
    borrowed = -multipliers @ joint.jacobian[:, sub.n :]
    # The Lagrangian errs to second order only, where the objective errs with the violation.
    value = sample.value - request.scale - multipliers @ off_limits(sub, sample, multipliers)
    terms = np.abs(multipliers) @ np.abs(joint.jacobian) @ np.abs(joint.x)
    return Reply(
        ending,
        Memory(sub.own_at(z), multipliers, sub.hessian, joint),
        usage_of(sub.own),
        float(value),
        sub.own.precision(sub.own.objective) * float(abs(value) + request.scale + terms),
        largest(gradient_noise(sub, z)),
        np.concatenate([lent, borrowed]),
        hessian_in_copies(sub, joint, *active_set(sub, sample, multipliers)),
        u,
    )


class _Curvature:
    """The subproblem's Hessian in the engine's units."""

    is_convex = False

    def __init__(self, subproblem: Subproblem, scaled: ScaledProblem) -> None:
        self._subproblem, self._scaled = subproblem, scaled

    def hessian(self, point: Point, multipliers: Array) -> Array:
        sub, n = self._subproblem, self._subproblem.n
        hessian = sub.request.scale * np.eye(n + sub.unit.size)
        hessian[:n, :n] = sub.joint_hessian()[:n, :n]
        return self._scaled.own_hessian(hessian)

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        self._subproblem.learn(later.sample.x, self._scaled.user_multipliers(multipliers))
