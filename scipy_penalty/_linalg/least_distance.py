"""Convex quadratic models as least-distance problems."""

from .._kernels import kernels

least_distance = kernels.least_distance
