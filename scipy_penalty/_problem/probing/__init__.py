"""Measure the variables' scales and the functions' roughness, and return new `Estimates`."""
