"""Exact derivatives: read the user's functions, and hand the engine an ordinary problem."""

from .model import TracedModel, read_trace

__all__ = ["TracedModel", "read_trace"]
