"""Send a call to the part of the package that solves its kind of problem."""

from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from ._blocks import BlockSum, minimize_blocks
from ._classic import minimize_variant
from ._fits import SumOfSquares, minimize_squares
from ._interface.call import Arguments, Call, read_problem
from ._interface.options import read_options
from ._methods.auto import STRATEGIES, solve_with
from ._semi_infinite import has_semi_infinite, minimize_semi_infinite
from ._types import Array
from ._verdict.outcome import Outcome
from ._workers import opened_mapper

METHODS = (*STRATEGIES, "auto", "decomposition")
SCIPY_METHODS = frozenset({
    "nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa",
    "slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov",
})  # fmt: skip


def route(arguments: Arguments) -> OptimizeResult:
    """Solve with one of our methods."""
    if isinstance(arguments.fun, BlockSum):  # first, or its blocks' constraints would be lost
        return minimize_blocks(arguments)
    if isinstance(arguments.fun, SumOfSquares):
        return minimize_squares(arguments)
    if has_semi_infinite(arguments.constraints):  # which have a variant of their own
        return minimize_semi_infinite(arguments)
    if arguments.method == "decomposition":
        return minimize_blocks(arguments)  # which says what it needs
    if arguments.options.get("variant") is not None:
        return minimize_variant(arguments)
    settings = read_options(arguments.options, arguments.tol, arguments.x0.size)
    with opened_mapper(settings.workers) as mapper:
        call = Call(arguments, settings, read_problem(arguments, settings, mapper))

        def solve(x0: Array) -> Outcome:
            return solve_with(
                arguments.method, call.problem, x0, settings.tolerances, call.monitor,
                call.warm_start,
            )  # fmt: skip

        return call.run(lambda: call.result(call.with_true_derivatives(solve)))


def is_ours_by_default(fun: Any, constraints: list[Any], options: Mapping[str, Any]) -> bool:
    """Return whether a call that names no method needs one of ours."""
    return bool(constraints) or options.get("variant") is not None or has_block_constraints(fun)


def check_scipy_can_solve(method: Any, fun: Any, constraints: list[Any]) -> None:
    """Refuse a call that would go to SciPy only to fail there, or to lose a constraint."""
    if isinstance(method, str) and method.lower() not in SCIPY_METHODS:
        raise ValueError(
            f"Unknown solver {method!r}: `method` must be one of {METHODS} or one of SciPy's names."
        )
    if has_block_constraints(fun):
        raise ValueError(
            f"`method` {method!r} would ignore the constraints of the blocks in `fun`; leave "
            f"`method` out, or use one of {METHODS}."
        )
    if has_semi_infinite(constraints):
        raise ValueError(
            f"`method` {method!r} cannot take a SemiInfiniteConstraint; leave `method` out, or use "
            "'hyperbolic', 'auglag' or 'barrier'."
        )


def has_block_constraints(fun: Any) -> bool:
    """Return whether the objective brings constraints of its own."""
    return isinstance(fun, BlockSum) and any(block.constraints for block in fun.blocks)
