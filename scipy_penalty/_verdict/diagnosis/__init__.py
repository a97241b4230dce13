"""Examine one point: its conflicting rows, its wrong derivatives, and its best multipliers."""
