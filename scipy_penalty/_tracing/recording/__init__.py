"""Run a NumPy function on a stand-in for x, and record what it does on a tape."""

from .record import record
from .tape import Tape, Untraceable

__all__ = ["Tape", "Untraceable", "record"]
