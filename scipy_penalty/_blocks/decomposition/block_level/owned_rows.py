"""The coupling rows that a block owns, as functions of its own and its borrowed variables."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...._linalg.arrays import dense
from ...._problem.evaluation.function import Function
from ...._problem.problem import Constraint, Problem
from ...._types import Array, Indices, Matrix
from ...part import Blueprint, Briefing, Part, restricted
from ...structure import constraints_only
from ..split import Share


def owned_rows(part: Part, share: Share, briefing: Briefing) -> Problem:
    """Return a dense problem in ``x[share.joint]`` that has just these rows."""
    coupling = part.coupling
    assert coupling is not None
    columns = share.joint
    constraints, first, done = [], 0, 0
    for blueprint in coupling.constraints:
        rows = (
            share.rows[(first <= share.rows) & (share.rows < first + blueprint.lower.size)] - first
        )
        first += blueprint.lower.size
        if rows.size:
            pattern = share.structure.pattern[done : (done := done + rows.size)]
            if blueprint.name in briefing.distrusted:
                blueprint = replace(blueprint, jac=None)
            with np.errstate(**part.floating_point):
                function = _narrowed(blueprint, rows, columns, pattern, coupling.x0)
            constraints.append(Constraint(function, blueprint.lower[rows], blueprint.upper[rows]))
    problem = constraints_only(constraints, coupling.lower[columns], coupling.upper[columns])
    problem.estimates = briefing.estimates(columns.size)
    problem.is_sparse = False
    return problem


def _narrowed(
    blueprint: Blueprint, rows: Indices, columns: Indices, pattern: Matrix, x0: Array
) -> Function:
    """Return some rows of a constraint. Variables that they do not need stay as in `x0`."""
    if blueprint.matrix is not None:
        return Function.from_matrix(blueprint.name, dense(blueprint.matrix[rows][:, columns]))
    whole = blueprint.build().function

    def placed(joint: Array) -> Array:
        x = x0.astype(joint.dtype)
        x[columns] = joint
        return x

    def values(joint: Array) -> Any:
        if np.iscomplexobj(joint):
            return 1j * whole.imaginary_part(placed(joint))[rows]
        return whole.values(placed(joint))[rows]

    def jacobian(joint: Array) -> Array:
        return dense(whole.jacobian(placed(joint))[rows])[:, columns]

    rules = replace(
        restricted(blueprint.rules, columns), sparsity=pattern, vectorized=False, catch=()
    )
    jac = None if blueprint.jac is None else jacobian
    return Function(blueprint.name, values, jac, size=rows.size, rules=rules)
