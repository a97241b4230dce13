"""From the arguments of a fit to the engine's result, with the residuals among its fields."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.driver import Attempt, solve
from .._engine.monitor import Progress
from .._interface.call import Arguments, Call, keep_unportable_here, read_rules
from .._interface.constraints import read_constraints
from .._interface.options import read_options
from .._linalg.arrays import largest
from .._methods.auto import STARTS_ALONE, plan_for
from .._problem.evaluation.function import Function
from .._problem.points import differentiated
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, BudgetSpent
from .._verdict.certificate import Certifier
from .._verdict.outcome import Ending, Outcome
from .._workers import opened_mapper
from .cost import Cost
from .curvature import GaussNewton
from .descent import FitDescent
from .levenberg import Levenberg
from .linearisation import Linearisation
from .problem import FitProblem
from .squares import SumOfSquares

# The distance from a bound, times the start's if that is less than 1. Its fourth power is a float.
LEAST_MARGIN = 1e-60
MAX_MARGIN_EFFECT = 1e-6  # of the residuals: what such a distance may do to them


def minimize_squares(arguments: Arguments) -> OptimizeResult:
    """Solve a problem whose objective is a `SumOfSquares`."""
    squares: SumOfSquares = arguments.fun
    lower, upper = open_box(arguments.lower, arguments.upper, arguments.x0)
    arguments = replace(arguments, x0=(x0 := arguments.x0.clip(lower, upper)))
    settings = read_options(arguments.options, arguments.tol, x0.size)
    with opened_mapper(settings.workers) as mapper:
        rules = read_rules(arguments, settings, mapper)
        own_rules = rules if squares.sparsity is None else replace(rules, sparsity=squares.sparsity)
        cost = Cost(Function("fun", squares.residuals, squares.jac, rules=own_rules), squares)
        with np.errstate(all="ignore"):
            constraints = read_constraints(arguments.constraints, x0, rules, objective=cost)
        if np.ma.isMaskedArray(first := cost.residuals.first_returned) and first.mask.any():
            return minimize_squares(
                replace(arguments, fun=squares.leaving_out(np.ma.getmaskarray(first)))
            )
        _check_residuals(cost.residuals, squares)
        keep_unportable_here(cost, constraints)
        problem = FitProblem(cost, squares, constraints, lower, upper)
        problem.is_sparse = settings.is_sparse
        call = _FitCall(arguments, settings, problem)
        result = call.run(lambda: call.result(call.with_true_derivatives(call.fit)))
    if not (result.success and _is_held_off_zero(result, arguments, lower, upper)):
        return result
    nearer = minimize_squares(replace(arguments, x0=result.x))
    nearer.update({name: nearer[name] + result[name] for name in ("nit", "nfev", "njev", "ntrial")})
    return nearer


def _is_held_off_zero(
    result: OptimizeResult, arguments: Arguments, lower: Array, upper: Array
) -> bool:
    """Return whether the margin at a bound of zero matters, as it does to a factor on r**12."""
    margins = np.where(arguments.lower == 0, lower, 0.0)
    margins += np.where(arguments.upper == 0, np.abs(upper), 0.0)
    is_held = (margins > TINY) & (np.abs(result.x) < 2 * margins)
    if not is_held.any():
        return False
    effect = largest(abs(result.residual_jacobian).dot(margins * is_held))
    return effect > MAX_MARGIN_EFFECT * largest(result.residuals)


def open_box(lower: Array, upper: Array, x: Array) -> tuple[Array, Array]:
    """Return bounds just inside these. A model may refuse a width or a range of exactly zero."""
    gaps = np.minimum(x - lower, upper - x)
    margins = LEAST_MARGIN * np.where(gaps > 0, np.minimum(gaps, 1.0), 1.0)
    inner = np.nextafter(lower, upper) + margins, np.nextafter(upper, lower) - margins
    has_room = inner[0] < inner[1]
    return (
        np.where(has_room & (lower > -np.inf), inner[0], lower),
        np.where(has_room & (upper < np.inf), inner[1], upper),
    )


def _check_residuals(residuals: Function, squares: SumOfSquares) -> None:
    if np.ndim(residuals.first_returned) > 1:
        shape = np.shape(residuals.first_returned)
        raise ValueError(f"`fun` must return at most 1-d array_like, got shape {shape}.")
    if squares.sparsity is not None and squares.sparsity.shape[0] != residuals.size:
        raise ValueError(
            f"`jac_sparsity` has wrong shape: {squares.sparsity.shape}, for {residuals.size} "
            "residuals."
        )


def _plan(method: str, problem: Problem) -> Sequence[Attempt]:
    """Gauss-Newton steps come first. If they fail, the general ones go on from the best point."""
    general = plan_for(method, problem)
    first = Attempt(general[0].method, STARTS_ALONE, GaussNewton, descent=FitDescent)
    return first, *(attempt._replace(resumes=True) for attempt in general)


class _FitCall(Call):
    """Adds `residuals`, `residual_jacobian` and `ntrial` to each state and to the result."""

    problem: FitProblem

    def fit(self, x0: Array) -> Outcome:
        """Descend by the simplest method that suits, and then by the engine's if that stalls."""
        problem, tolerances = self.problem, self.settings.tolerances
        plan = partial(_plan, self.arguments.method)
        if not problem.constraints and problem.movable is None:
            start = differentiated(problem, x0)
            if start is not None and problem.is_small:
                problem.rescale(problem.linearisation(start))
                if problem.differences and problem.estimates.origin is not None:
                    start = differentiated(problem, x0) or start  # on a far shorter scale
                certifier = Certifier(problem, start, tolerances, origin=start)
                outcome = Levenberg(certifier, self.monitor, plan(problem)[0].method.name).run()
                if (
                    outcome.ending is not Ending.STALLED
                    or outcome.mismatch
                    or outcome.is_noise_bound
                ):
                    return outcome
                x0 = outcome.sample.x
        outcome = solve(problem, x0, plan, tolerances, self.monitor, self.warm_start)
        is_whole = outcome.success and outcome.kink is None and problem.movable is None
        if is_whole and problem.mend_slopes(outcome.sample):
            return solve(problem, outcome.sample.x, plan, tolerances, self.monitor)
        if problem.mismatch is not None:
            return replace(outcome, ending=Ending.STALLED, mismatch=problem.mismatch)
        return outcome

    def result(self, outcome: Outcome, message: str | None = None) -> OptimizeResult:
        slopes = None
        with np.errstate(all="ignore"), suppress(BudgetSpent):
            if outcome.sample.is_defined:
                self.problem.linearisation(outcome.sample)
            if outcome.success and self.problem.movable is None:
                slopes = self.problem.slopes_at(outcome.sample)
        result = OptimizeResult(super().result(outcome, message), slopes=slopes)
        if slopes is not None and not slopes.is_as_given:
            here = Linearisation(
                result.x, result.residuals, slopes.jacobian, self.problem.squares.loss
            )
            result["residual_jacobian"] = here.modified_jacobian
        return result

    def _explain(self, outcome: Outcome) -> str:
        most = self.problem.squares.max_nfev
        if outcome.ending is not Ending.EVALUATION_LIMIT or self.problem.trials < most:
            return super()._explain(outcome)
        return (
            f"The maximum number of function evaluations is exceeded (max_nfev = {most:g}). Raise "
            "`max_nfev`, or go on from this x."
        )

    def _describe(self, progress: Progress) -> OptimizeResult:
        return OptimizeResult(super()._describe(progress), **self._fields(progress.sample))

    def _assembled(self, outcome: Outcome, message: str) -> OptimizeResult:
        result = super()._assembled(outcome, message)
        result.update(self._fields(outcome.sample))
        if outcome.success:
            multipliers = (
                outcome.multipliers if outcome.evidence is None else outcome.evidence.multipliers
            )
            is_active = self.problem.is_equality | (multipliers != 0)
            normals = outcome.sample.jacobian
            if normals is None:  # the bounds fix every variable
                normals = np.zeros((is_active.size, outcome.sample.x.size))
            result["active_normals"] = normals[is_active]
            if is_active.any() and self.problem.movable is None:
                with np.errstate(all="ignore"), suppress(BudgetSpent):
                    result["active_normals"] = self.problem.normals_at(outcome.sample, is_active)
            result["runaways"] = () if outcome.evidence is None else outcome.evidence.runaways
        return result

    def _fields(self, sample: Sample) -> dict[str, Any]:
        problem, cost = self.problem, self.problem.objective
        found = problem.recent_linearisation(sample.x)
        unknown = np.broadcast_to(np.nan, (cost.residuals.size, sample.x.size))
        return {
            "residuals": cost.known_residuals(sample.x, found),
            "residual_jacobian": unknown if found is None else found.modified_jacobian,
            "ntrial": problem.trials,
            "roughness": problem.roughness,
        }
