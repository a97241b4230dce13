"""The tables of an analysis, as plain data that can be stored and shown."""

from typing import Any

import numpy as np

from .._tools.tables import Table
from .._types import Array
from .extrapolation import MAX_ERROR
from .point import Point

MOST_ROWS = 60  # of a table; beyond them, those with the largest prices are shown


def summary(point: Point, priced: Point, has_bounds: bool) -> dict[str, Any]:
    """Return the figures at a point, with the prices of one beside it, as plain data."""
    problem, sample = point.problem, point.sample
    multipliers, bound_prices = (
        np.where(errors <= MAX_ERROR, prices, np.nan)
        for prices, errors in zip(
            (priced.multipliers, priced.bound_prices), priced.relative_price_errors, strict=True
        )
    )
    prices = [multipliers[rows] for rows in problem.slices]
    shown = _shown(priced.multipliers, problem.violations(sample.rows))
    slacks = np.minimum(sample.rows - problem.row_lower, problem.row_upper - sample.rows)
    return {
        "fun": sample.value,
        "prices": [*prices, bound_prices] if has_bounds else prices,
        "bounds": (problem.lower, problem.upper, bound_prices) if has_bounds else None,
        "row_count": sample.rows.size,
        "rows": [
            (problem.row_label(k), sample.rows[k], problem.row_lower[k], problem.row_upper[k],
             slacks[k], multipliers[k])
            for k in shown
        ],
    }  # fmt: skip


def tables(x: Array, figures: dict[str, Any], stderr: Array | None) -> list[Table]:
    """Return that of the variables, and that of the constraints if there are any."""
    headings, columns = ["Variable", "Value"], [x]
    if stderr is not None:
        headings, columns = [*headings, "Std. error"], [*columns, stderr]
    if figures["bounds"] is not None:
        headings += ["Lower", "Upper", "Shadow price"]
        columns += figures["bounds"]
    shown = _shown(0.0 * x if figures["bounds"] is None else figures["bounds"][2], 0.0 * x)
    rows = [[f"x[{j}]", *(_number(column[j]) for column in columns)] for j in shown]
    found = [Table(headings, _with_rest(rows, x.size))]
    if figures["rows"]:
        rows = [[name, *map(_number, numbers)] for name, *numbers in figures["rows"]]
        headings = ["Constraint", "Value", "Lower", "Upper", "Slack", "Shadow price"]
        found.append(Table(headings, _with_rest(rows, figures["row_count"])))
    return found


def _shown(prices: Array, violations: Array) -> list[int]:
    return sorted(np.lexsort([-np.abs(prices), -violations])[:MOST_ROWS].tolist())


def _with_rest(rows: list[list[str]], count: int) -> list[list[str]]:
    rest = [f"and {count - len(rows):,} more", *[""] * (len(rows[0]) - 1)]
    return rows if count == len(rows) else [*rows, rest]


def _number(value: float) -> str:
    return f"{value + 0.0:.6g}"
