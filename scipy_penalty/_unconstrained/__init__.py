"""A call with no method and no constraints is SciPy's, unless its solver runs into a kink."""
