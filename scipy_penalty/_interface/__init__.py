"""SciPy in and out: arguments, constraints, options, callback and result."""
