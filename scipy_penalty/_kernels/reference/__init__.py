"""The kernels in NumPy. These define what the compiled ones must do, and stand in for them."""

from .active_set import ActiveSet
from .arrays import (
    all_finite,
    clipped,
    dot,
    filled,
    greatest,
    largest,
    rescaled,
    row_maxima,
    scaled_rows,
)
from .bfgs import Bfgs, gradient_change
from .dense_kkt import DenseKKT
from .interior import Interior
from .least_distance import least_distance
from .merit import best_slack, hyperbolas, joint_merit, joint_slope, log_sum

__all__ = [
    "ActiveSet", "Bfgs", "DenseKKT", "Interior", "all_finite", "best_slack", "clipped", "dot",
    "filled", "gradient_change", "greatest", "hyperbolas", "joint_merit", "joint_slope",
    "largest", "least_distance", "log_sum", "rescaled", "row_maxima", "scaled_rows",
]  # fmt: skip
