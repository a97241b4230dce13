"""Pose a problem to a solver, run it apart, and judge the answer."""
