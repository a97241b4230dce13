"""Say why a solve ended, with the number, the limit and what to try next."""

from itertools import groupby

import numpy as np

from .._engine.monitor import Budget
from .._linalg.arrays import filled, row_maxima
from .._problem.derivatives.differences import NOISY
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array, Indices
from .._verdict.diagnosis.conflicts import find_conflicts
from .._verdict.kkt import Tolerances
from .._verdict.outcome import Doubt, Ending, Outcome

FIXED = "All independent variables were fixed by bounds"  # SciPy's words, which callers test
MOST_LISTED = 8  # rows or variables in one list
RUN = 10.0  # times its size at the start: a variable that moved less has not run away


def explain(
    problem: Problem,
    outcome: Outcome,
    tolerances: Tolerances,
    budget: Budget,
    x0: Array | float = 0.0,
) -> str:
    """Return the result's message. It calls none of the user's functions."""
    if outcome.residuals is None and not np.count_nonzero(problem.lower < problem.upper):
        return _all_fixed(problem, outcome)
    sample = outcome.sample
    match outcome.ending:
        case Ending.SOLVED:
            said = caveats(problem, outcome)
            text = (
                f"Optimization terminated successfully{_within_noise(problem, outcome, tolerances)}"
            )
            return f"{text.rstrip('.')}. {said}" if said else text
        case Ending.STALLED if outcome.is_noise_bound:
            return _forbidden_by_noise(problem, outcome, tolerances)
        case Ending.CALLBACK:
            return "`callback` raised `StopIteration`."
        case Ending.INFEASIBLE:
            # A local method cannot prove that no feasible point exists, so do not claim it.
            return (
                f"No feasible point found: {_conflicts(problem, outcome, tolerances)}. Check that "
                "the constraints agree and that 'ineq' means fun(x) >= 0, or try another x0. "
                "`analyze(...).relaxation` says how far one constraint must give."
                f"{_level_rows(problem, outcome.least_infeasible or sample)}"
            )
        case Ending.UNBOUNDED:
            return (
                f"The problem looks unbounded: the objective fell to {sample.value:.1e} at "
                f"feasible points{_runaways(problem, sample.x, x0)}. Add the missing bound or "
                "constraint, or check the objective's sign."
            )
        case Ending.UNDEFINED:
            return (
                f"{_undefined(problem, sample)} is {_no_value(problem)} at x0. Start where every "
                "function is defined, and use `bounds` to keep the search there."
            )
        case Ending.STALLED:
            return (
                f"No further progress is possible: {_distance(problem, outcome, tolerances)}. "
                f"{_cause_of_stall(problem)}{_level_rows(problem, sample)}"
            )
    what, option, limit = {
        Ending.ITERATION_LIMIT: ("Iteration", "maxiter", budget.steps),
        Ending.EVALUATION_LIMIT: ("Evaluation", "maxfev", budget.evaluations),
        Ending.TIME_LIMIT: ("Time", "maxtime", budget.seconds),
    }[outcome.ending]
    return (
        f"{what} limit reached ({option} = {limit:g}): {_distance(problem, outcome, tolerances)}. "
        f"Raise `{option}`, or go on from this x with `warm_start`."
    )


def caveats(problem: Problem, outcome: Outcome) -> str:
    """Return what a success rests on, and what it has not solved; or nothing."""
    sentences, x = [], outcome.sample.x
    if outcome.kink is not None and outcome.kink.outputs:
        names = [output_name(problem, output) for output in outcome.kink.outputs]
        sentences.append(f"The solution lies on a kink of {listed_words(names)}.")
    if outcome.evidence is not None:
        if unresponsive := outcome.evidence.unresponsive:
            sentences.append(
                f"No function responded to a small change of {_variables(unresponsive)}, as under "
                "int() or round(), so another value may be better."
            )
        if runaways := outcome.evidence.runaways:
            places = listed_words([f"x[{j}] runs off, here at {x[j]:.1e}" for j in runaways])
            sentences.append(f"The value has settled while {places}: the best may be a limit.")
    return (" ".join(sentences) + _level_rows(problem, outcome.sample)).strip()


def _level_rows(problem: Problem, sample: Sample) -> str:
    """Name the rows that are broken or at a limit, yet show no way to move."""
    if sample.jacobian is None:
        return ""
    is_level = row_maxima(sample.jacobian, filled(sample.x.size, 1.0)) == 0
    is_level &= (sample.rows <= problem.row_lower) | (sample.rows >= problem.row_upper)
    is_level &= ~problem.per_row(lambda function: function.linear).astype(bool)
    if not is_level.any():
        return ""
    names = listed_words([problem.row_name(row) for row in is_level.nonzero()[0]])
    return f" There is no slope in {names}: a count or a test gives a search nothing to follow."


def _variables(indices: tuple[int, ...]) -> str:
    return listed_words([f"x[{j}]" for j in indices])


def _within_noise(problem: Problem, outcome: Outcome, tolerances: Tolerances) -> str:
    if outcome.evidence is None or not problem.is_noisy:
        return ""
    text = f", as closely as the noise allows: {noise_figures(problem)}"
    if outcome.evidence.noise_in_value > tolerances.optimality:
        text += f". The relative error may be {outcome.evidence.noise_in_value:.1e}"
    return f"{text} (tolerance {tolerances.optimality:.0e})."


def _forbidden_by_noise(problem: Problem, outcome: Outcome, tolerances: Tolerances) -> str:
    evidence = outcome.evidence
    assert evidence is not None
    name, limit, error = "feasibility_tol", tolerances.feasibility, evidence.noise_in_violation
    if not tolerances.excuse(evidence.noise_in_value, 0.0):
        name, limit, error = "tol", tolerances.optimality, evidence.noise_in_value
    return (
        f"The noise forbids `{name}` = {limit:.0e}: {noise_figures(problem)}, which leaves a "
        f"relative error of {error:.1e}. The point is as good as that allows. Loosen `{name}`, "
        "leave it out, or reduce the noise."
    )


def output_name(problem: Problem, output: int) -> str:
    """Return how the user would refer to the objective or a row."""
    return problem.row_name(output - 1) if output else "`fun`"


def noise_figures(problem: Problem) -> str:
    """Say how much noise was measured, and in which functions."""
    noise = problem.estimates.noise
    assert noise is not None
    worst = max(map(problem.precision, problem.functions))
    figures = [
        f"{noise.deviation[outputs].max():.1e} in `{function.name}`"
        for function, outputs in problem.outputs_of.items()
        if problem.precision(function) > min(NOISY, worst / 10) and noise.deviation[outputs].size
    ]
    return f"it was measured at {listed_words(figures)}"


def _cause_of_stall(problem: Problem) -> str:
    if problem.estimates.jump is not None:
        output, size = problem.estimates.jump
        name = output_name(problem, output)
        return (
            f"The search met a jump of {size:.1e} in {name}, where no derivative exists. Make it "
            "continuous, or solve on each side of the jump with `bounds`."
        )
    if problem.is_noisy:
        return f"The functions are noisy: {noise_figures(problem)}. Reduce that, or try another x0."
    return "Check that the functions are continuous, loosen `tol`, or try another x0."


def _all_fixed(problem: Problem, outcome: Outcome) -> str:
    if outcome.ending is Ending.UNDEFINED:
        return f"{FIXED}, but {_undefined(problem, outcome.sample)} is NaN or infinite there."
    if not outcome.success:
        return f"{FIXED}, but {worst_row(problem, outcome.sample)} there."
    return FIXED + (" at values that satisfy the constraints." if problem.constraints else ".")


def _distance(problem: Problem, outcome: Outcome, tolerances: Tolerances) -> str:
    residuals = outcome.residuals
    if residuals is None:
        return "the point is not known to be optimal"
    if residuals.violation > tolerances.feasibility:
        return f"{worst_row(problem, outcome.sample)} {_feasibility(tolerances)}"
    if outcome.lower is not None:
        return f"a feasible point with the lower value {outcome.lower.value:.6g} was seen"
    if residuals.are_within(tolerances):
        return f"the KKT residuals are small, but {doubt_in_words(outcome.doubt)}"
    error = max(residuals.stationarity, residuals.complementarity)
    return (
        f"the point is feasible, but its relative optimality error is {error:.1e} "
        f"(tolerance {tolerances.optimality:.0e})"
    )


def doubt_in_words(doubt: Doubt | None) -> str:
    """Say why small residuals did not earn the certificate."""
    if doubt is Doubt.TOO_ROUGH:
        return "noise, rounding or steps in the values hide too much of what there is to gain"
    if doubt is Doubt.PLATEAU:
        return "`fun` is exactly level there, as after an underflow or under int()"
    if doubt is Doubt.UNEXPLORED:
        return "in this noise there are too many directions or bounds to rule out a valley"
    return "the values nearby do not bear them out"


def _feasibility(tolerances: Tolerances) -> str:
    return f"(relative tolerance {tolerances.feasibility:.0e})"


def worst_row(problem: Problem, sample: Sample, among: Indices | None = None) -> str:
    """Name the row that is farthest outside its limits, with its violation."""
    violations = problem.violations(sample.rows)
    row = int(violations.argmax() if among is None else among[violations[among].argmax()])
    return f"{problem.row_name(row)} is off by {violations[row]:.1e}"


def _conflicts(problem: Problem, outcome: Outcome, tolerances: Tolerances) -> str:
    sample, nearest = outcome.sample, outcome.least_infeasible or outcome.sample
    conflicts = [] if nearest.jacobian is None else find_conflicts(problem, nearest)
    if not conflicts:
        worst = worst_row(problem, sample)
        return f"{worst} {_feasibility(tolerances)} and no nearby point does better"
    claims = [
        f"{_rows_and_bounds(problem, rows)} cannot hold {'together' if rows.size > 1 else 'here'}"
        for rows in conflicts
    ]
    named = np.concatenate(conflicts)
    named = named[named < sample.rows.size]
    is_broken = problem.violations(sample.rows)[named].any()
    worst = worst_row(problem, sample, named if is_broken else None)
    return f"{'; '.join(claims)}. At the best point, {worst} {_feasibility(tolerances)}"


def _rows_and_bounds(problem: Problem, rows: Indices) -> str:
    """Name rows by their constraint, and the bounds that are numbered after them."""
    m, names = problem.row_lower.size, []
    starts = [part.start for part in problem.slices]
    for owner, own in groupby(
        rows[rows < m], lambda row: np.searchsorted(starts, row, "right") - 1
    ):
        numbers = [str(row - starts[owner]) for row in own]
        function = problem.constraints[owner].function
        part = f"{'rows' if numbers[1:] else 'row'} {listed_words(numbers)} of {function.name}"
        names.append(part if numbers[1:] else problem.row_name(starts[owner] + int(numbers[0])))
    if bounded := [f"x[{row - m}]" for row in rows[rows >= m]]:
        names.append(f"the bounds of {listed_words(bounded)}")
    return listed_words(names)


def _runaways(problem: Problem, x: Array, x0: Array | float) -> str:
    """Name the variables whose growth has at least half as many digits as the largest."""
    is_open = np.where(x > x0, problem.upper == np.inf, problem.lower == -np.inf)
    growth = is_open * np.abs(x - x0) / np.maximum(np.abs(x0), 1.0)
    ran = np.flatnonzero(growth > max(growth.max() ** 0.5, RUN))
    return f" while {listed_words([f'x[{j}] ran to {x[j]:.1e}' for j in ran])}" if ran.size else ""


def listed_words(words: list[str]) -> str:
    """Join the first few with commas and a last "and"."""
    if len(words) > MOST_LISTED + 1:
        words = [*words[:MOST_LISTED], f"{len(words) - MOST_LISTED} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _no_value(problem: Problem) -> str:
    codes = [code for each in problem.failures.codes.values() for code in each]
    return f"the constant {codes[0]:g}, which counts as a failure," if codes else "NaN or infinite"


def _undefined(problem: Problem, sample: Sample) -> str:
    if not np.isfinite(sample.value):
        return "`fun`"
    if not np.isfinite(sample.rows).all():
        return f"The value in {problem.row_name(int(np.isfinite(sample.rows).argmin()))}"
    if sample.gradient is not None and np.isfinite(sample.gradient).all():
        is_finite = np.isfinite(sample.jacobian @ np.ones(sample.x.size))
        if not is_finite.all():
            return f"The gradient of {problem.row_name(int(is_finite.argmin()))}"
    return "The gradient of `fun`"
