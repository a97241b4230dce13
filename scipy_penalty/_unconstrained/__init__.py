"""A call with no method and no constraints is SciPy's, unless its answer is in doubt."""
