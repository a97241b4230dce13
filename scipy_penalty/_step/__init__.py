"""Where a step is computed: the scaled model, its curvature and its solvers."""
