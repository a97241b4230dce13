"""Say why a solve ended, with the number, the limit and what to try next."""

import numpy as np

from .._engine.monitor import Budget
from .._engine.outcome import Ending, Outcome
from .._engine.verdict import Tolerances
from .._problem.problem import Problem, Sample

FIXED = "All independent variables were fixed by bounds"  # SciPy's words, which callers test


def explain(problem: Problem, outcome: Outcome, tolerances: Tolerances, budget: Budget) -> str:
    """Return the result's message."""
    if outcome.residuals is None and not np.count_nonzero(problem.lower < problem.upper):
        return _all_fixed(problem, outcome)
    sample = outcome.sample
    match outcome.ending:
        case Ending.SOLVED:
            return "Optimization terminated successfully"
        case Ending.CALLBACK:
            return "`callback` raised `StopIteration`."
        case Ending.INFEASIBLE:
            # A local method cannot prove that no feasible point exists, so do not claim it.
            return (
                f"No feasible point found: {_worst_row(problem, sample)} (relative tolerance "
                f"{tolerances.feasibility:.0e}) and no nearby point does better. Check that the "
                "constraints agree and that 'ineq' means fun(x) >= 0, or try another x0."
            )
        case Ending.UNBOUNDED:
            index = np.abs(sample.x).argmax()
            return (
                f"The problem looks unbounded: the objective fell to {sample.value:.1e} at feasible "
                f"points while x[{index}] ran to {sample.x[index]:.1e}. Add the missing bound or "
                "constraint, or check the objective's sign."
            )
        case Ending.UNDEFINED:
            return (
                f"{_undefined(problem, sample)} is NaN or infinite at x0. Start where every "
                "function is defined, and use `bounds` to keep the search there."
            )
        case Ending.STALLED:
            return (
                f"No further progress is possible: {_distance(problem, outcome, tolerances)}. Check "
                "that the functions are smooth and any derivatives are right, loosen `tol`, or try "
                "another x0."
            )
    what, option, limit = {
        Ending.ITERATION_LIMIT: ("Iteration", "maxiter", budget.steps),
        Ending.EVALUATION_LIMIT: ("Evaluation", "maxfev", budget.evaluations),
        Ending.TIME_LIMIT: ("Time", "maxtime", budget.seconds),
    }[outcome.ending]
    return (
        f"{what} limit reached ({option} = {limit:g}): {_distance(problem, outcome, tolerances)}. "
        f"Raise `{option}`, or go on from this x."
    )


def _all_fixed(problem: Problem, outcome: Outcome) -> str:
    if outcome.ending is Ending.UNDEFINED:
        return f"{FIXED}, but {_undefined(problem, outcome.sample)} is NaN or infinite there."
    if outcome.ending is not Ending.SOLVED:
        return f"{FIXED}, but {_worst_row(problem, outcome.sample)} there."
    return (
        f"{FIXED} at values that satisfy the constraints." if problem.constraints else f"{FIXED}."
    )


def _distance(problem: Problem, outcome: Outcome, tolerances: Tolerances) -> str:
    residuals = outcome.residuals
    if residuals is None:
        return "the point is not known to be optimal"
    if residuals.violation > tolerances.feasibility:
        return f"{_worst_row(problem, outcome.sample)} (relative tolerance {tolerances.feasibility:.0e})"
    error = max(residuals.stationarity, residuals.complementarity, residuals.uncertainty)
    return (
        f"the point is feasible, but its relative optimality error is {error:.1e} "
        f"(tolerance {tolerances.optimality:.0e})"
    )


def _worst_row(problem: Problem, sample: Sample) -> str:
    violations = problem.violations(sample.rows)
    row = int(violations.argmax())
    return f"{problem.row_name(row)} is off by {violations[row]:.1e}"


def _undefined(problem: Problem, sample: Sample) -> str:
    if not np.isfinite(sample.value):
        return "`fun`"
    if not np.isfinite(sample.rows).all():
        return f"The value in {problem.row_name(int(np.isfinite(sample.rows).argmin()))}"
    if sample.gradient is None or not np.isfinite(sample.gradient).all():
        return "The gradient of `fun`"
    sums = np.isfinite(sample.jacobian @ np.ones(sample.x.size))
    return f"The gradient of {problem.row_name(int(sums.argmin()))}"
