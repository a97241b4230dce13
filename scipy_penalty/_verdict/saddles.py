"""Find a way down from a saddle that single lines miss: in a corner, or beside a flat valley."""

from collections.abc import Iterator

import numpy as np

from .._linalg.arrays import all_finite, dense, inward, irregular, largest, row_maxima, unit_vector
from .._problem.sample import Sample
from .._types import Array
from .corners import Spectrum, most_concave_in_cone, most_concave_inward
from .lines import Lagrangian
from .tangent import AT_BOUND, TangentSpace

EDGE_STEP = 1e-3  # of a variable's scale
MAX_EDGES = 200  # that are tried, at a value each


def inward_signs(lagrangian: Lagrangian, space: TangentSpace) -> Array:
    """Return the sign of the move off its bound for each variable that is at one; else zero."""
    problem, x = lagrangian.problem, lagrangian.sample.x
    return inward(x, problem.lower, problem.upper) * space.is_at_bound


def idle_row_signs(lagrangian: Lagrangian, space: TangentSpace) -> Array:
    """Return the same for each row that is at a limit which has no price."""
    problem, sample = lagrangian.problem, lagrangian.sample
    below, above = sample.rows - problem.row_lower, problem.row_upper - sample.rows
    is_near = np.minimum(below, above) < AT_BOUND * row_maxima(sample.jacobian, lagrangian.scales)
    return inward(sample.rows, problem.row_lower, problem.row_upper) * (is_near & ~space.rows)


def along_edges(lagrangian: Lagrangian, space: TangentSpace) -> Iterator[Sample]:
    """Yield a point off each bound alone, since a concave kink has another piece on each edge."""
    moves = EDGE_STEP * lagrangian.scales * inward_signs(lagrangian, space)
    moves *= lagrangian.problem.lower < lagrangian.problem.upper
    for variable in moves.nonzero()[0][:MAX_EDGES]:
        move = moves * unit_vector(moves.size, variable)
        yield lagrangian.probe(space.completed(move))


def way_down(lagrangian: Lagrangian, space: TangentSpace, negligible: float) -> Array | None:
    """Return a move that no idle limit blocks, over which the curvature promises a fall of 1.

    It takes a gradient for each dimension of the space, a short step away.
    """
    free, scales = (~space.held).nonzero()[0], lagrangian.scales
    generic = lagrangian.product(space.tangent(irregular(scales.size) * scales))
    if not largest(space.project(space.weights * generic)) > lagrangian.product_error():
        return None  # as in a linear program
    units = np.zeros((scales.size, free.size))
    units[free, np.arange(free.size)] = 1.0
    shares, axes = np.linalg.eigh(space.project(units)[free])
    basis = np.linalg.qr((space.weights / scales)[free, None] * axes[:, shares > 0.5])[0]
    moves = units.dot(basis).T * scales
    hessian = np.array([moves.dot(lagrangian.product(move)) for move in moves])
    hessian, sides = (hessian + hessian.T) / 2, inward_signs(lagrangian, space)[free]
    if not (hessian.size and all_finite(hessian)):
        return None
    if not (spectrum := Spectrum(*np.linalg.eigh(hessian))).is_indefinite:
        return None
    if (signs := idle_row_signs(lagrangian, space)).any():
        normals = dense(lagrangian.sample.jacobian[signs != 0]) * signs[signs != 0, None]
        walls = np.vstack([normals.dot(moves.T), (sides[:, None] * basis)[sides != 0]])
        vector = most_concave_in_cone(spectrum, walls)
    else:
        vector = most_concave_inward(spectrum, sides, basis)
    if vector is None:
        return None
    move, fall = vector.dot(moves), -vector.dot(hessian).dot(vector) / 2
    return move / fall**0.5 if fall > negligible * lagrangian.length(move) ** 2 else None
