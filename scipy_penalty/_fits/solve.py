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
from .._methods.auto import STARTS_ALONE, plan_for
from .._problem.evaluation.function import Function
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array, BudgetSpent
from .._verdict.outcome import Ending, Outcome
from .._workers import opened_mapper
from .curvature import GaussNewton
from .descent import FitDescent
from .problem import Cost, FitProblem
from .squares import SumOfSquares


def minimize_squares(arguments: Arguments) -> OptimizeResult:
    """Solve a problem whose objective is a `SumOfSquares`."""
    squares: SumOfSquares = arguments.fun
    x0 = arguments.x0
    settings = read_options(arguments.options, arguments.tol, x0.size)
    with opened_mapper(settings.workers) as mapper:
        rules = read_rules(arguments, settings, mapper)
        own_rules = rules if squares.sparsity is None else replace(rules, sparsity=squares.sparsity)
        cost = Cost(Function("fun", squares.residuals, squares.jac, rules=own_rules), squares)
        with np.errstate(all="ignore"):
            constraints = read_constraints(arguments.constraints, x0, rules, objective=cost)
        _check_residuals(cost.residuals, squares)
        keep_unportable_here(cost, constraints)
        problem = FitProblem(cost, squares, constraints, arguments.lower, arguments.upper)
        problem.is_sparse = settings.is_sparse
        call = _FitCall(arguments, settings, problem)
        plan = partial(_plan, arguments.method)

        def fit(x0: Array) -> Outcome:
            return solve(problem, x0, plan, settings.tolerances, call.monitor, call.warm_start)

        return call.run(lambda: call.result(call.with_true_derivatives(fit)))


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

    def result(self, outcome: Outcome, message: str | None = None) -> OptimizeResult:
        with np.errstate(all="ignore"), suppress(BudgetSpent):
            if outcome.sample.is_defined:
                self.problem.linearisation(outcome.sample)
        return super().result(outcome, message)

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
        return result

    def _fields(self, sample: Sample) -> dict[str, Any]:
        problem, cost = self.problem, self.problem.objective
        found = problem.recent_linearisation(sample.x)
        unknown = np.broadcast_to(np.nan, (cost.residuals.size, sample.x.size))
        return {
            "residuals": cost.known_residuals(sample.x, found),
            "residual_jacobian": unknown if found is None else found.modified_jacobian,
            "ntrial": problem.trials,
            "precision": problem.precision(cost),
        }
