"""Penalty, augmented Lagrangian and barrier methods behind SciPy's `minimize` interface."""

from ._minimize import auglag, auto, barrier, hyperbolic, minimize

__all__ = ["auglag", "auto", "barrier", "hyperbolic", "minimize"]
