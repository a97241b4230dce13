"""Penalty, augmented Lagrangian and barrier methods behind SciPy's `minimize` interface."""

from ._minimize import auglag, auto, barrier, hyperbolic, minimize
from ._semi_infinite import SemiInfiniteConstraint

__all__ = ["SemiInfiniteConstraint", "auglag", "auto", "barrier", "hyperbolic", "minimize"]
