"""The sums in a merit function, at step length alpha."""

import numpy as np

from ..._types import Array

Ends = tuple[Array, Array]  # a vector at the start of the step, and at its end


def _between(ends: Ends, alpha: float) -> Array:
    if alpha in (0, 1):
        return ends[int(alpha)]
    return (1 - alpha) * ends[0] + alpha * ends[1]


def best_slack(rows: Array, multipliers: Array, weights: Array, floor: Array, mu: float) -> Array:
    """Return the s >= 0 that minimises ``-mu ln s - y (r - s) + weight (r - s)² / 2``.

    It is 0 for an equality, whose `floor` is -inf.
    """
    slack = rows - multipliers / weights
    if mu:
        root = np.sqrt(slack**2 + 4 * mu / weights) + np.abs(slack)
        slack = np.where(slack > 0, root / 2, 2 * mu / weights / root)  # neither form cancels
    return np.maximum(slack + floor, 0.0)


def joint_merit(rows: Array, slack: Ends, multipliers: Ends, weights: Array, alpha: float) -> float:
    """Return ``-y @ (r - s) + weights @ (r - s)² / 2``, with s and y on their way."""
    residual = rows - _between(slack, alpha)
    return float((0.5 * weights * residual - _between(multipliers, alpha)).dot(residual))


def joint_slope(
    rows: Array, slack: Array, misses: Array, multipliers: Ends, weights: Array
) -> float:
    """Return the slope of `joint_merit` at the start of a step that ends with r - s = `misses`."""
    residual, (first, last) = rows - slack, multipliers
    return float((first - weights * residual).dot(residual - misses) + (first - last).dot(residual))


def hyperbolas(rows: Array, floor: Array, cap: Array, heights: Array) -> float:
    """Return the sum of hyperbolas that have asymptotes ``-floor * r`` and ``-cap * r``.

    Each passes through its height at r = 0. This form does not cancel far from there.
    """
    legs = np.abs(rows) * (cap - floor) / 2
    above_asymptote = heights**2 / (np.sqrt(legs**2 + heights**2) + legs)
    return float((above_asymptote - rows * np.where(rows > 0, floor, cap)).sum())


def log_sum(gaps: Ends, alpha: float) -> float:
    """Return the sum of the gaps' logarithms. One that is 0 at both ends is no gap."""
    return float(np.log(_between(gaps, alpha)[np.logical_or(*gaps)]).sum())
