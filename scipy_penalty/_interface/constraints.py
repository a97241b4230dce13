"""Read `constraints`: dicts, LinearConstraint and NonlinearConstraint, in any container."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._compat import identity
from .._linalg.arrays import all_finite, filled
from .._problem.evaluation.function import Function
from .._problem.evaluation.rules import CallRules
from .._problem.problem import Constraint
from .._types import Array
from .bounds import is_empty
from .objective import SCHEMES, given_hessian
from .options import read_steps
from .slips import boolean_rows, check_keys, check_late_binding


@dataclass(slots=True)
class _Unsized:
    """A constraint whose length is not known until it has been called."""

    function: Function
    lower: Any
    upper: Any
    kept: Any = False
    is_dict: bool = False


class OwnConstraint(NonlinearConstraint):
    """One that the package made, to which the options for calling the user's code do not apply."""

    name: str | None = None


def listed(constraints: Any) -> list[Any]:
    """Return the caller's constraints as a list, consuming a generator only once."""
    if constraints is None or (isinstance(constraints, dict) and not constraints):
        return []
    if isinstance(constraints, (dict, str)) or not np.iterable(constraints):
        return [constraints]
    return list(constraints)


def given_name(constraint: Any) -> str | None:
    """Return the name that the caller has given a constraint, if any."""
    name = (
        constraint.get("name")
        if isinstance(constraint, dict)
        else getattr(constraint, "name", None)
    )
    return None if name is None or name == "" else str(name)


def names_of(constraints: list[Any]) -> list[str]:
    """Return how messages refer to each constraint. No two are alike."""
    given = list(map(given_name, constraints))
    counts = Counter(given) if any(given) else {}
    return [
        f"constraints[{index}]"
        if name is None
        else f'"{name}"'
        if counts[name] == 1
        else f'"{name}" (constraints[{index}])'
        for index, name in enumerate(given)
    ]


def read_constraints(
    constraints: list[Any],
    x0: Array,
    rules: CallRules,
    any_start: bool = False,
    objective: Function | None = None,
) -> list[Constraint]:
    """Return the canonical constraints, in the caller's order. Each is called once, at `x0`.

    With `any_start`, a ``keep_feasible`` row that `x0` breaks is not kept, rather than refused.
    The `objective` is called before them, and after any that guard it.
    """
    unsized = [
        _read(constraint, name, x0.size, rules)
        for constraint, name in zip(constraints, names_of(constraints), strict=True)
    ]
    if len(unsized) > 1:
        check_late_binding([(each.function, each.lower, each.upper) for each in unsized])
    # A start that breaks a keep_feasible row is refused before anything else is called there.
    guards = sorted(
        (c for c in unsized if c.kept is not False), key=lambda c: not c.function.linear
    )
    sized = {guard.function: _sized(guard, x0, any_start) for guard in guards}
    if objective is not None:
        objective.values(x0)
    sized |= {c.function: _sized(c, x0, any_start) for c in unsized if c.kept is False}
    return [sized[constraint.function] for constraint in unsized]


def _read(constraint: Any, name: str, n: int, rules: CallRules) -> _Unsized:
    if isinstance(constraint, dict):
        return _from_dict(constraint, name, rules)
    if isinstance(constraint, OwnConstraint):
        rules = replace(rules, mapper=None, vectorized=False, catch=())
    if isinstance(constraint, NonlinearConstraint):
        function = _nonlinear(constraint, name, n, rules)
    elif isinstance(constraint, LinearConstraint):
        function = _linear(constraint.A, name, n)
    elif isinstance(constraint, Bounds):  # differential_evolution passes these to `polish`
        function = _linear(identity(n), name, n)
    else:
        raise TypeError(
            f"`{name}` must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"got {type(constraint).__name__}."
        )
    kept = constraint.keep_feasible
    return _Unsized(
        function, constraint.lb, constraint.ub, kept if np.count_nonzero(kept) else False
    )


def _from_dict(constraint: dict[str, Any], name: str, rules: CallRules) -> _Unsized:
    if "type" not in constraint:
        raise KeyError(f"`{name}` has no 'type'; it must be 'eq' or 'ineq'.")
    kind = constraint["type"]
    if not isinstance(kind, str):
        raise TypeError(f"The 'type' of `{name}` must be a string, got {kind!r}.")
    if kind.lower() not in ("eq", "ineq"):
        raise ValueError(f"Unknown constraint type {kind!r} in `{name}`; use 'eq' or 'ineq'.")
    if len(constraint) > 2:
        check_keys(constraint, name)
    if "fun" not in constraint:
        raise ValueError(f"`{name}` has no 'fun'.")
    try:
        args = tuple(constraint.get("args", ()))
    except TypeError:
        raise TypeError(f"The 'args' of `{name}` must be a sequence, such as (value,).") from None
    function = _function(name, constraint["fun"], constraint.get("jac"), None, args, rules)
    return _Unsized(function, 0.0, 0.0 if kind.lower() == "eq" else np.inf, is_dict=True)


def _function(
    name: str, fun: Any, jac: Any, hess: Any, args: tuple[Any, ...], rules: CallRules
) -> Function:
    if not callable(fun):
        raise TypeError(f"The `fun` of `{name}` must be callable, got {type(fun).__name__}.")
    if jac is not None and not callable(jac):
        if not (isinstance(jac, str) and jac in SCHEMES):
            raise ValueError(f"The `jac` of `{name}` must be callable or one of {SCHEMES}.")
        if jac != "2-point":  # the default, which yields to the objective's scheme as in SLSQP
            rules = replace(rules, scheme=jac)
        jac = None
    return Function(name, fun, jac, hess, args=args, rules=rules)


def _nonlinear(constraint: NonlinearConstraint, name: str, n: int, rules: CallRules) -> Function:
    if constraint.jac is None:
        raise ValueError(f"The `jac` of `{name}` must be callable or one of {SCHEMES}.")
    hess = given_hessian(constraint.hess, callable(constraint.jac), f"`{name}`: ")
    if constraint.finite_diff_rel_step is not None:
        steps = read_steps(constraint.finite_diff_rel_step, f"{name}.finite_diff_rel_step", n)
        rules = replace(rules, relative_step=steps)
    if (pattern := constraint.finite_diff_jac_sparsity) is not None:
        pattern = sparse.csr_array(pattern if sparse.issparse(pattern) else np.atleast_2d(pattern))
        rules = replace(rules, sparsity=pattern)
    return _function(name, constraint.fun, constraint.jac, hess, (), rules)


def _linear(coefficients: Any, name: str, n: int) -> Function:
    if sparse.issparse(coefficients):
        matrix = sparse.csr_array(
            coefficients.reshape(-1, coefficients.shape[-1]), dtype=float, copy=True
        )
        matrix.sum_duplicates()
    else:
        matrix = np.atleast_2d(np.asarray(coefficients, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(f"The `A` of `{name}` has shape {matrix.shape}, but `x0` has {n} entries.")
    if not all_finite(matrix):
        raise ValueError(f"The `A` of `{name}` contains NaN or inf.")
    return Function.from_matrix(name, matrix)


def _sized(constraint: _Unsized, x0: Array, any_start: bool) -> Constraint:
    function, name = constraint.function, constraint.function.name
    values = function.values(x0)
    if constraint.is_dict:  # its limits are our own, and small solves feel the cost of checks
        lower, upper = np.zeros(values.size), filled(values.size, constraint.upper)
        if (is_boolean := boolean_rows(function)) is not None:  # only True may pass
            upper[is_boolean] += 1
            lower[is_boolean] = 0.5 if constraint.upper else 1.0
        return Constraint(function, lower, upper)
    lower, upper = np.empty(values.size), np.empty(values.size)
    try:
        lower[:], upper[:] = constraint.lower, constraint.upper
        kept = None if constraint.kept is False else np.broadcast_to(constraint.kept, values.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"`lb`, `ub` and `keep_feasible` of `{name}` must be scalars or have length "
            f"{values.size}, like its value."
        ) from None
    if np.count_nonzero(wrong := is_empty(lower, upper)):
        row = wrong.argmax()
        raise ValueError(
            f"No value lies between `lb` = {lower[row]} and `ub` = {upper[row]} in row {row} of "
            f"`{name}`."
        )
    if (is_boolean := boolean_rows(function)) is not None:
        lower[is_boolean & (lower <= 0) & (upper >= 1)] = 0.5
    pattern = function.rules.sparsity
    if pattern is not None and pattern.shape != (values.size, x0.size):
        raise ValueError(
            f"The `finite_diff_jac_sparsity` of `{name}` has shape {pattern.shape}, but its "
            f"Jacobian has shape {(values.size, x0.size)}."
        )
    if kept is None:
        return Constraint(function, lower, upper)
    kept, holds = kept.astype(bool) & (lower < upper), (lower <= values) & (values <= upper)
    if not any_start and (outside := kept & ~holds).any():
        row = outside.argmax()
        raise ValueError(
            f"`x0` is infeasible for row {row} of `{name}`, which has `keep_feasible` set: "
            f"{values[row]} is not between {lower[row]} and {upper[row]}."
        )
    kept &= holds
    return Constraint(function, lower, upper, kept if kept.any() else None)
