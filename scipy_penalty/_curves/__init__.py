"""`fit`: a curve's parameters with their meaning."""

from .answer import Fit
from .entry import fit

__all__ = ["Fit", "fit"]
