"""Pose a problem at any point, and guess the units that a solve would have learnt on its way."""

from typing import Any

import numpy as np

from .._blocks import BlockSum, read_block_problem
from .._interface.call import Arguments, read_problem
from .._interface.constraints import listed
from .._interface.options import DEFAULTS
from .._problem.knowledge.scales import learn_scales
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array

ROUNDED_ZERO = 1e-7  # what a solver may leave of a variable that should vanish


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


def readings_of_units(problem: Problem, sample: Sample) -> list[Array]:
    """Return the typical sizes that the variables may have, the likelier first.

    A solve learns them at its start. At a solution, a tiny value may as well be a rounded zero, so
    at first it counts as one unless some function is steep in it.
    """
    usual = problem.known.typical
    if not (differentiate(problem, sample) and learn_scales(problem, sample)):
        return [usual]
    slopes = np.maximum(np.abs(sample.gradient), abs(sample.jacobian).T @ np.ones(sample.rows.size))
    is_zero = np.abs(sample.x) < ROUNDED_ZERO * usual
    likelier = np.clip(is_zero / (slopes + TINY), problem.known.typical, usual)
    return (
        [likelier]
        if np.array_equal(likelier, problem.known.typical)
        else [likelier, problem.known.typical]
    )


def differentiate(problem: Problem, sample: Sample) -> bool:
    """Add the derivatives if the values are finite. Return whether all of it is."""
    return sample.is_defined and problem.differentiate(sample)
