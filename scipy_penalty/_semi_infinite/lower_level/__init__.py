"""Find where in its box a semi-infinite constraint is tightest.

A *dip* is a local minimum over t of the constraint's margin, at one x.
"""
