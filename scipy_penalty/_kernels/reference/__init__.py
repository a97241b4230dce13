"""The kernels in NumPy. These define what the compiled ones must do, and stand in for them."""

# ruff: noqa: F401
from .active_set import ActiveSet
from .arrays import (
    all_finite,
    clipped,
    dot,
    filled,
    greatest,
    largest,
    outside,
    predicted,
    rescaled,
    room,
    row_maxima,
    scaled_rows,
    store,
)
from .bfgs import Bfgs, gradient_change
from .dense_kkt import DenseKKT
from .interior import Interior
from .least_distance import least_distance
from .merit import best_slack, hyperbolas, joint_merit, joint_slope, log_sum
