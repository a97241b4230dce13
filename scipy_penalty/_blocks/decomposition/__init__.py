"""Solve the blocks apart, and coordinate them by multipliers."""
