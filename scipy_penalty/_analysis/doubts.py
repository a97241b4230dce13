"""The reasons why a figure may not mean what it seems to, each as a sentence."""

import numpy as np

from .._interface.messages import listed_words, noise_figures, output_name, worst_row
from .._interface.slips import looks_wrong
from .._types import Array, Mask
from .point import TOLERANCES, Point
from .spread import Spread

DIGITS = 3e-3  # a relative error beyond which a figure has fewer than three digits
OFF_CENTRE = 0.1  # standard deviations from the minimum, beyond which x is not the estimate
MOST_NAMED = 9  # rows or variables that are looked up; the sentence lists fewer


def about_the_point(point: Point, x: Array) -> list[str]:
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
    elif not outcome.success:
        error = outcome.measured.worst
        reason = f"its relative optimality error is {error:.1e}"
        if outcome.lower is not None:
            reason = f"a feasible point has the lower value {outcome.lower.value:.7g}"
        found.append(f"x is not a solution: {reason}. Solve again from it.")
    if point.replaced:
        found.append(f"{looks_wrong(point.replaced)} Differences took its place.")
    if point.is_on_kink:
        names = listed_words(
            [output_name(problem, output) for output in problem.estimates.kinks or [0]]
        )
        found.append(f"x lies on a kink of {names}, where no derivative exists.")
    return found


def about_prices(point: Point) -> list[str]:
    """Return what casts doubt on the multipliers, and on all that is built on them."""
    problem, found = point.problem, []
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
    if problem.gradient_precision ** (2 / 3) > DIGITS / 10:
        found.append(f"The functions are too noisy for three digits: {noise_figures(problem)}.")
    return found


def about_spread(point: Point, spread: Spread) -> list[str]:
    """Return what casts doubt on the curvature."""
    found = []
    if spread.is_undetermined.any():
        found.append(
            f"The data do not determine {_variables(spread.is_undetermined)}, or cannot tell them "
            "apart: there is a direction without positive curvature."
        )
    if not spread.error <= DIGITS:
        cause = "noisy" if point.problem.is_noisy else "rough, or too far from quadratic,"
        found.append(
            f"The functions are too {cause} for three digits: the curvature may be off by "
            f"{spread.error:.1%}."
        )
    return found


def about_inference(point: Point, spread: Spread) -> list[str]:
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
    if spread.offset > OFF_CENTRE and point.outcome.success:
        found.append(f"x is not a solution: it is {spread.offset:.2g} standard errors from one.")
    return found


def _rows(point: Point, marked: Mask) -> str:
    rows = marked.nonzero()[0].tolist()
    names = [point.problem.row_name(row) for row in rows[:MOST_NAMED]]
    return listed_words(names + [""] * (len(rows) - len(names))) if rows else ""


def _variables(marked: Mask) -> str:
    return listed_words([f"x[{j}]" for j in marked.nonzero()[0]])
