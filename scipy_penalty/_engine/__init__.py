"""The iteration: descents, their line search, and the restarts between them."""
