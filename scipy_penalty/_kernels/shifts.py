"""The multiples of the identity that are tried on a model until it is convex."""

FIRST_SHIFT = 1e-4
SHIFT_GROWTH = 8.0
SHIFT_DECAY = 3.0  # the next step first tries the last shift over this
LEAST_SHIFT = 1e-9  # keeps a flat model's minimiser finite
MOST_SHIFT = 1e30
