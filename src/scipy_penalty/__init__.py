"""Penalty, augmented Lagrangian and barrier methods behind SciPy's `minimize` interface."""

from ._blocks import Block, BlockSum
from ._minimize import auglag, auto, barrier, hyperbolic, minimize
from ._semi_infinite import SemiInfiniteConstraint
from ._tools import check_kkt, compare

__all__ = [
    "Block",
    "BlockSum",
    "SemiInfiniteConstraint",
    "auglag",
    "auto",
    "barrier",
    "check_kkt",
    "compare",
    "hyperbolic",
    "minimize",
]
