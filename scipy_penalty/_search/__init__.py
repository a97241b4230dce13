"""Searches that are loops over local solves: `starts` for many minima, and `integrality`."""

from .entry import search
from .options import OPTIONS

__all__ = ["OPTIONS", "search"]
