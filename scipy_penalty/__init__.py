"""Penalty, augmented Lagrangian and barrier methods behind SciPy's `minimize` interface."""

from ._blocks import Block, BlockSum
from ._minimize import auglag, auto, barrier, hyperbolic, minimize
from ._semi_infinite import SemiInfiniteConstraint
from ._takeover import patch_scipy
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
    "patch_scipy",
]

# Pickles name these classes by this module, so that the private ones are free to move. Those of the
# first release name `_blocks.block`, `_semi_infinite.constraint` and `_minimize`, which must stay.
for _class in Block, BlockSum, SemiInfiniteConstraint:
    _class.__module__ = __name__
