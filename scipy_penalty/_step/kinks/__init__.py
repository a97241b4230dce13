"""The model of a step where functions have kinks: a bundle of cuts, and its quadratic program."""
