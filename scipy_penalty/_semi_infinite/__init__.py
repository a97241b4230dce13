"""Constraints that must hold for every t in a box."""

from .constraint import SemiInfiniteConstraint, has_semi_infinite
from .solve import minimize_semi_infinite

# Pickles name this class by the package, so that its modules are free to move. Those of the first
# release name `_semi_infinite.constraint`, which must stay.
SemiInfiniteConstraint.__module__ = "scipy_penalty"

__all__ = ["SemiInfiniteConstraint", "has_semi_infinite", "minimize_semi_infinite"]
