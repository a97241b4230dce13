"""Work inside code that calls SciPy itself: solve its constrained calls, or audit the answers."""

from .patch import patch_scipy

__all__ = ["patch_scipy"]
