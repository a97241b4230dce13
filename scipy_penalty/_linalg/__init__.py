"""Linear algebra that knows nothing of optimisation problems."""
