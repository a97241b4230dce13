"""The reasons why a figure may not mean what it seems to, each as a sentence."""

from collections.abc import Callable

import numpy as np

from .._interface.messages import listed_words, noise_figures, output_name, worst_row
from .._interface.slips import looks_wrong
from .._types import Array, Mask
from .extrapolation import MAX_ERROR, MAX_SILENT_ERROR
from .point import TOLERANCES, Point
from .sensitivity import Sensitivities
from .stencil import MAX_CENTRED_STEP, Spread

OFF_CENTRE = 0.1  # standard deviations from the minimum, beyond which x is not the estimate
MAX_LOST_GAIN = 16.0  # times the noise: a fall of chi-square that no search could have seen
MAX_QUIET_NOISE = 1e-5  # of the rise over a move: louder noise has had a say in its length
MIN_PARABOLIC_RISE = 1e-2  # of the same: with less, a wall has cut a move short
MOST_NAMED = 9  # rows or variables that are looked up; the sentence lists fewer


def about_the_point(point: Point, x: Array, is_minimum: bool) -> list[str]:
    """Return what casts doubt on every figure. `x` is the caller's, which may break its bounds."""
    problem, outcome, found = point.problem, point.outcome, []
    if (np.abs(x - point.sample.x) > TOLERANCES.feasibility * point.scales).any():
        found.append(
            "x is not a solution: it breaks its bounds. It is read at the nearest point inside."
        )
    elif not outcome.measured.is_feasible(TOLERANCES):
        found.append(
            f"x is not a solution: it is infeasible, as {worst_row(problem, point.sample)}."
        )
    elif outcome.mismatch is not None:
        found.append(f"{looks_wrong([outcome.mismatch])} Every figure rests on it.")
    elif not is_minimum:
        error = outcome.measured.worst
        reason = f"its relative optimality error is {error:.1e}"
        if outcome.lower is not None:
            reason = f"a feasible point has the lower value {outcome.lower.value:.7g}"
        found.append(f"x is not a solution: {reason}. Solve again from it.")
    if point.replaced:
        found.append(f"{looks_wrong(point.replaced)} Differences took its place.")
    for name, is_replaced in point.refuted.items():
        outcome_words = "Differences took its place." if is_replaced else "The prices rest on it."
        found.append(f"The `jac` of `{name}` disagrees with its values. {outcome_words}")
    if point.is_on_kink:
        names = listed_words(
            [output_name(problem, output) for output in problem.estimates.kinks or [0]]
        )
        found.append(f"x lies on a kink of {names}, where no derivative exists.")
    return found


def about_limits(point: Point) -> list[str]:
    """Return what casts doubt on the active set, and on all that is built on it."""
    found = []
    if (is_dependent := point.dependent_rows()).any():
        found.append(
            f"The multipliers of {_rows(point, is_dependent)} are not unique, since other active "
            "limits say the same. Raising such a limit and lowering it have different prices."
        )
    rows, variables = point.is_weak
    names = [_rows(point, rows), f"the bound of {_variables(variables)}" if variables.any() else ""]
    if any(names):
        found.append(
            f"Only weakly active: {' and '.join(filter(None, names))}. Such a limit has no price, "
            "yet it stops x from moving one way, so the figures hold only for the other."
        )
    return found


def about_prices(point: Point) -> list[str]:
    """Return what their errors mean for the prices."""
    rows, variables = point.relative_price_errors
    cause = _noise(point) if point.problem.is_noisy else "The derivatives cannot be measured"

    def named(marked: Mask) -> str:
        bounds = marked[rows.size :]
        names = [_rows(point, marked[: rows.size])]
        names += [f"the bound of {_variables(bounds)}"] if bounds.any() else []
        return f"the price of {' and '.join(filter(None, names))}"

    return _about_errors(np.append(rows, variables), named, cause)


def about_spread(point: Point, spread: Spread) -> list[str]:
    """Return what casts doubt on the curvature, but for its errors."""
    found = []
    if spread.is_undetermined.any():
        found.append(
            f"The data do not determine {_variables(spread.is_undetermined)}, or cannot tell them "
            "apart: there is a direction without positive curvature."
        )
        if spread.noise > MAX_QUIET_NOISE * min(spread.rise, 1.0):
            found[-1] += f" Or else the noise of {spread.noise:.1e} in the values hides it."
    if spread.refutes_gradient:
        found.append(
            "A given `jac` shows a curvature that the values do not have, so only they were used."
        )
    return found


def about_stderr(point: Point, spread: Spread) -> list[str]:
    """Return what their own errors mean for the standard errors."""
    return _about_errors(
        spread.errors,
        lambda marked: f"the standard error of {_variables(marked)}",
        _cause(point, spread),
    )


def about_sensitivities(point: Point, spread: Spread | None, found: Sensitivities) -> list[str]:
    """Return what their errors mean for the sensitivities."""
    errors = found.errors.max(axis=0, initial=0.0)
    cause = "The problem is not smooth in the parameter, or is undefined beside it"
    if spread is not None and not spread.error <= MAX_SILENT_ERROR / 2:
        cause = _cause(point, spread)
    elif found.is_noise_bound[~(errors <= MAX_SILENT_ERROR)].all():
        cause = _noise(point, 0.0 if spread is None else spread.noise)
    return _about_errors(
        errors, lambda marked: f"the sensitivity to {_variables(marked, 'p')}", cause
    )


def _about_errors(errors: Array, named: Callable[[Mask], str], cause: str) -> list[str]:
    """Return a sentence on the figures that are withheld, and one on those with few digits."""
    found, is_withheld = [], ~(errors <= MAX_ERROR)
    if is_withheld.any():
        found.append(f"{cause}, so {named(is_withheld)} is NaN.")
    if (is_rough := (errors > MAX_SILENT_ERROR) & ~is_withheld).any():
        found.append(f"{cause}, so {named(is_rough)} may be off by {errors[is_rough].max():.1%}.")
    return found


def _cause(point: Point, spread: Spread) -> str:
    if point.is_on_kink:
        return "A kink has no curvature"
    if spread.is_noise_bound or spread.noise > MAX_QUIET_NOISE * min(spread.rise, 1.0):
        return _noise(point, spread.noise)
    return "The functions are not smooth at x, or are undefined beside it"


def _noise(point: Point, deviation: float = 0.0) -> str:
    if point.problem.is_noisy:
        return f"The functions are too noisy ({noise_figures(point.problem)})"
    size = f" of {deviation:.1e}" if deviation else ""
    return f"The functions are too noisy (they have rounding or jumps{size})"


def about_inference(point: Point, spread: Spread, is_minimum: bool) -> list[str]:
    """Return what keeps that curvature from giving the usual standard errors."""
    problem, found = point.problem, []
    if (is_held := (point.space.held | point.is_at_bound) & (problem.lower < problem.upper)).any():
        found.append(
            f"On a bound: {_variables(is_held)}. The usual theory fails there, and a variable that "
            "its bound holds shows a standard error of zero. Ask for its `interval`."
        )
    if (is_binding := point.space.rows & ~problem.is_equality).any():
        found.append(
            f"The standard errors hold {_rows(point, is_binding)} at the limit, as if that were "
            "known to bind."
        )
    # Along a walled valley that is all but level, each point has a curvature of its own.
    drifts = np.abs(spread.moves.dot(spread.centre - point.sample.x)) / (spread.moves**2).sum(1)
    is_walled = spread.steps**2 < MIN_PARABOLIC_RISE * spread.rise
    is_walled &= drifts > MAX_CENTRED_STEP * spread.steps
    if is_walled.any() and not spread.is_undetermined.any():
        parts = np.linalg.norm(spread.moves[is_walled], axis=0)
        named = _variables(parts > np.linalg.norm(spread.moves, axis=0) / 2)
        found.append(
            f"The values leave their parabola within a small part of the standard error of "
            f"{named}, which therefore means little. Ask for an `interval`."
        )
    if is_minimum and spread.offset > max(OFF_CENTRE, (MAX_LOST_GAIN * spread.noise) ** 0.5):
        found.append(f"x is not a solution: it is {spread.offset:.2g} standard errors from one.")
    return found


def _rows(point: Point, marked: Mask) -> str:
    rows = marked.nonzero()[0].tolist()
    names = [point.problem.row_name(row) for row in rows[:MOST_NAMED]]
    return listed_words(names + [""] * (len(rows) - len(names))) if rows else ""


def _variables(marked: Mask, name: str = "x") -> str:
    return listed_words([f"{name}[{j}]" for j in marked.nonzero()[0]])
