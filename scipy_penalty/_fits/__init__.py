"""Sums of squares: a problem that knows its residuals, and Gauss-Newton descents on it."""

from .cost import cost_of
from .solve import minimize_squares
from .squares import SumOfSquares

__all__ = ["SumOfSquares", "cost_of", "minimize_squares"]
