"""A call with no method and no constraints is SciPy's, if its answer earns our certificate."""
