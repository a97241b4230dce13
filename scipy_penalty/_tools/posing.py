"""Pose a problem at any point."""

from typing import Any

from .._blocks import BlockSum, read_block_problem
from .._interface.call import Arguments, read_problem
from .._interface.constraints import listed
from .._interface.options import DEFAULTS
from .._problem.problem import Problem
from .._types import Array


def problem_at(
    x: Array, fun: Any, args: Any, jac: Any, bounds: tuple[Array, Array], constraints: Any
) -> Problem:
    """Return the canonical problem, read at a point of the box that may break any row."""
    arguments = Arguments(
        fun, x, args if isinstance(args, tuple) else (args,), "auto", jac, None, None, *bounds,
        True, listed(constraints), None, None, {},
    )  # fmt: skip
    if isinstance(fun, BlockSum):
        return read_block_problem(arguments)
    return read_problem(arguments, DEFAULTS, any_start=True)
