"""The problem that is analysed, as the caller gave it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from .._blocks import BlockSum, read_block_problem
from .._interface.bounds import read_bounds
from .._interface.call import Arguments, read_problem
from .._interface.constraints import listed
from .._interface.options import read_options
from .._problem.problem import Problem
from .._semi_infinite import has_semi_infinite
from .._tracing import TracedModel, read_trace
from .._types import Array

POSABLE = "fun", "args", "jac", "hess", "bounds", "constraints"


@dataclass(frozen=True)
class Posed:
    """The arguments of `analyze`, but for x."""

    fun: Any
    args: Any
    jac: Any
    hess: Any
    bounds: Any
    constraints: list[Any]
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "constraints", listed(self.constraints))
        if has_semi_infinite(self.constraints):
            raise ValueError(
                "`constraints` cannot be semi-infinite here. Give each as ordinary rows at the "
                "points that the result lists in `semi_infinite`."
            )

    def with_changes(self, changes: Any) -> "Posed":
        """Return the problem with the arguments that a `pose` has returned."""
        if not (isinstance(changes, Mapping) and changes and changes.keys() <= set(POSABLE)):
            found = sorted(changes) if isinstance(changes, Mapping) else type(changes).__name__
            raise TypeError(f"`pose` must return a dict with keys among {POSABLE}, got {found}.")
        return replace(self, **changes)

    def without(self, indices: list[int], x: Array) -> "Posed":
        """Return the problem with rows that always hold in the place of these constraints."""
        constraints, known = list(self.constraints), self.problem(x).constraints
        for index in indices:
            constraints[index] = LinearConstraint(
                np.zeros((known[index].lower.size, x.size)), -1, 1
            )
        return replace(self, constraints=constraints)

    def problem(self, x: Array) -> Problem:
        """Return the canonical problem, read at the point of its box that is nearest to x."""
        lower, upper = read_bounds(self.bounds, x.size)
        args = self.args if isinstance(self.args, tuple) else (self.args,)
        arguments = Arguments(
            self.fun, np.clip(x, lower, upper), args, "auto", self.jac, self.hess, None, lower,
            upper, True, self.constraints, None, None, self.options,
        )  # fmt: skip
        if isinstance(self.fun, BlockSum):
            return read_block_problem(arguments)
        if trace := read_trace(self.options.get("trace")):
            model = TracedModel(arguments, trace)
            model.report()
            arguments = model.plain(arguments)
        settings = read_options(arguments.options, None, x.size)
        return read_problem(arguments, settings, any_start=True)
