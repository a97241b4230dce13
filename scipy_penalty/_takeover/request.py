"""One constrained call to SciPy, reduced to what the method that it names would read."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import BFGS, NonlinearConstraint, OptimizeResult

from .._interface.bounds import read_bounds, read_start
from .._interface.objective import SCHEMES
from .._interface.options import read_number
from .._minimize import minimize
from .._problem.problem import Problem
from .._tools import check_kkt
from .._tools.posing import problem_at
from .._types import Array
from .dialects import Dialect


@dataclass(slots=True)
class Request:
    """The arguments of `scipy.optimize.minimize`, with `method` as a `Dialect`.

    Derivatives that the method would never call are dropped, since nobody has tested them.
    """

    dialect: Dialect
    fun: Any
    x0: Any
    args: Any = ()
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    bounds: Any = None
    constraints: list[Any] = field(default_factory=list)
    tol: Any = None
    callback: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        order = self.dialect.derivatives
        self.x0 = copy.copy(self.x0)  # an audit needs it after the caller's functions have run
        self.constraints = [_up_to(order, constraint) for constraint in self.constraints]
        if order == 0 and self.jac is True:
            self.fun = partial(_value_of, self.fun)
        if order == 0 or (isinstance(self.jac, str) and self.jac not in SCHEMES):
            self.jac = None
        if order < 2:
            self.hess = self.hessp = None

    @property
    def allowed_violation(self) -> float:
        """The violation that the caller has accepted, by an option that means nothing else."""
        name = self.dialect.violation
        return 0.0 if name == self.dialect.accuracy else read_number(self.options, (name,), 0.0)

    def solve(self, x0: Any, options: Mapping[str, Any], callback: Any = None) -> OptimizeResult:
        """Return our result, under options of our own."""
        return minimize(
            self.fun, x0, self.args, "auto", self.jac, self.hess, self.hessp, self.bounds,
            self.constraints, None, callback, options,
        )  # fmt: skip

    def check(self, x: Array) -> OptimizeResult:
        """Return what `check_kkt` says of a point."""
        return check_kkt(self.fun, x, self.args, self.jac, self.bounds, self.constraints)

    def problem(self, x: Array) -> Problem:
        """Return the canonical problem, read at a point of the box."""
        box = read_bounds(self.bounds, x.size)
        return problem_at(x, self.fun, self.args, self.jac, box, self.constraints)

    def visit(self, x: Array) -> float:
        """Call `fun` and then the constraints, so that a model is left at x. Return the value."""
        x, args = read_start(x), self.args if isinstance(self.args, tuple) else (self.args,)
        value = self.fun(x.copy(), *args)
        for constraint in self.constraints:
            if isinstance(constraint, dict):
                constraint["fun"](x.copy(), *constraint.get("args", ()))
            elif isinstance(constraint, NonlinearConstraint):
                constraint.fun(x.copy())
        return float(np.asarray(value[0] if self.jac is True else value).item())


def _up_to(order: int, constraint: Any) -> Any:
    """Return the constraint without its derivatives above this order."""
    if isinstance(constraint, dict):
        keys = ("type", "fun", "args", "jac") if order else ("type", "fun", "args")
        return {key: constraint[key] for key in keys if key in constraint}
    if isinstance(constraint, NonlinearConstraint) and order < 2:
        constraint = copy.copy(constraint)
        constraint.hess = BFGS()  # which is how SciPy stores one that is left out
        constraint.finite_diff_jac_sparsity = constraint.finite_diff_rel_step = None
        if order == 0 or constraint.jac is None:
            constraint.jac = "2-point"
    return constraint


def _value_of(both: Callable[..., Any], x: Array, *args: Any) -> Any:
    return both(x, *args)[0]
