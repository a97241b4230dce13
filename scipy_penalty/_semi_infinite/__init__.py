"""Constraints that must hold for every t in a box."""

from .constraint import SemiInfiniteConstraint, has_semi_infinite
from .solve import minimize_semi_infinite

__all__ = ["SemiInfiniteConstraint", "has_semi_infinite", "minimize_semi_infinite"]
