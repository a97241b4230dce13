"""SciPy's two functions for fits, with constraints."""

from .curves import curve_fit
from .residuals import least_squares

__all__ = ["curve_fit", "least_squares"]
