"""The iteration that all methods share: model, line search, curvature and verdict."""
