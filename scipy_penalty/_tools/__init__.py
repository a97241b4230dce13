"""Tools around a solve: judge any solver's answer, and compare solvers."""

from .check import check_kkt
from .comparison import compare

__all__ = ["check_kkt", "compare"]
