"""The title and the tables of a fit."""

import numpy as np

from .._tools.tables import Table
from .._types import Array
from .curve import Figures

STRONG = 0.9  # a correlation that is reported
MOST_CORRELATIONS = 10
ERROR_DIGITS = 2  # that are shown; every figure in the row is rounded to the same place


def title(figures: Figures) -> str:
    """Return the counts and the scatter."""
    count = figures.freedom + len(figures.moves)
    start = f"Fit to {count} readings, with {figures.freedom} degrees of freedom"
    if figures.freedom <= 0:
        return start
    reduced = figures.chisquare / figures.freedom
    scatter = f"reduced {reduced:.4g}" if figures.is_absolute else f"scatter {reduced**0.5:.4g}"
    return f"{start}: chi-square {figures.chisquare:.6g}, {scatter}"


def tables(figures: Figures, covariance: Array, ends: Array, kind: str) -> list[Table]:
    """Return that of the parameters, with intervals of this kind, and that of the correlations."""
    errors, names = np.sqrt(covariance.diagonal()), figures.names
    # Where the linear model fails, the interval may be far narrower than the standard error.
    reaches = np.abs(ends - figures.x[:, None])
    units = np.minimum(errors, np.where(reaches > 0, reaches, np.inf).min(axis=1))
    rows = [
        [name, _rounded(value, unit), _rounded(error, error), *(_rounded(e, unit) for e in pair)]
        for name, value, error, unit, pair in zip(
            names, figures.x, errors, units, ends, strict=True
        )
    ]
    found = [Table(["Parameter", "Value", "Std. error", f"95% {kind}: from", "to"], rows)]
    with np.errstate(all="ignore"):
        correlations = np.triu(np.nan_to_num(covariance / np.outer(errors, errors)), 1)
    pairs = sorted(
        np.argwhere(np.abs(correlations) > STRONG), key=lambda ij: -abs(correlations[ij[0], ij[1]])
    )
    if rows := [[f"{names[i]}, {names[j]}", f"{correlations[i, j]:.4f}"] for i, j in pairs]:
        found.append(Table(["Strongly correlated", "r"], rows[:MOST_CORRELATIONS]))
    return found


def _rounded(number: float, error: float) -> str:
    """Show a number to the place of its error's second digit."""
    if not (0 < error < np.inf and np.isfinite(number)):
        return f"{number + 0.0:.6g}"
    place = int(np.floor(np.log10(error))) + 1 - ERROR_DIGITS
    if -7 < place < 4:
        return f"{round(number, -place) + 0.0:.{max(-place, 0)}f}"
    digits = int(np.floor(np.log10(max(abs(number), 10.0**place)))) - place
    return f"{number:.{min(digits, 15)}e}"
