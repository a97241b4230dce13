"""Read a call whose objective is a `BlockSum`, and solve it directly or by decomposition."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments, Call, read_rules
from .._interface.constraints import read_constraints
from .._interface.objective import scheme_of
from .._interface.options import read_number, read_options
from .._methods.auto import solve_with
from .._problem.evaluation.rules import CallRules
from .._problem.problem import Constraint
from .._semi_infinite import has_semi_infinite
from .._types import Array
from .._verdict.outcome import Outcome
from .._workers import opened_team
from .block import BlockSum, check_size
from .curvature import PartitionedHessian, partitioned_curvature
from .decomposition.method import Decomposition, runaway_message
from .decomposition.referee import NAME
from .part import Blueprint, Coupling, read_part
from .structure import Structure, constraints_only, probe_structure
from .whole import BlockProblem

OPTIONS = ("initial_penalty",)
INITIAL_PENALTY = 10.0  # the objective's own scale is 1


def minimize_blocks(arguments: Arguments) -> OptimizeResult:
    """Solve a problem whose objective is a `BlockSum`, with any of our methods."""
    _refuse_unsupported(arguments)
    x0, lower, upper = arguments.x0, arguments.lower, arguments.upper
    decomposes = arguments.method == NAME
    settings = read_options(
        arguments.options, arguments.tol, x0.size, OPTIONS if decomposes else ()
    )
    penalty = _read_penalty(arguments.options) if decomposes else None
    rules = read_rules(arguments, settings)
    coupling = read_constraints(arguments.constraints, x0, rules)
    shared = _shared(coupling, arguments) if decomposes else None
    parts = [
        read_part(number, block, arguments, rules, shared)
        for number, block in enumerate(arguments.fun.blocks)
    ]
    with opened_team(settings.workers, parts) as team:
        problem = BlockProblem(parts, coupling, lower, upper, team)
        problem.is_sparse = settings.is_sparse
        call = Call(arguments, settings, problem)
        return call.run(partial(_solve, call, problem, penalty))


def _solve(call: Call, problem: BlockProblem, penalty: float | None) -> OptimizeResult:
    """Solve by decomposition if there is a penalty, and else directly."""
    x0 = call.arguments.x0
    probed = constraints_only(problem.coupling, problem.lower, problem.upper)
    structure = probe_structure(probed, x0, problem.labels)
    if penalty is None:
        return call.result(
            call.with_true_derivatives(partial(_solve_directly, call, problem, structure))
        )
    method = Decomposition(problem, structure, call.settings.tolerances, call.monitor)
    call.own_fields = lambda _: {"nsweep": method.sweeps}
    outcome = call.with_true_derivatives(lambda x: method.solve(x, penalty, call.warm_start))
    return call.result(outcome, runaway_message(outcome, penalty))


def read_block_problem(arguments: Arguments) -> BlockProblem:
    """Return a `BlockSum`'s problem for evaluation in this process, to judge a point by."""
    _refuse_unsupported(arguments)
    rules = CallRules(scheme_of(arguments.jac))
    coupling = read_constraints(arguments.constraints, arguments.x0, rules, any_start=True)
    parts = [
        read_part(number, block, arguments, rules, None)
        for number, block in enumerate(arguments.fun.blocks)
    ]
    with opened_team(None, parts) as team:  # without workers there is nothing to close
        return BlockProblem(parts, coupling, arguments.lower, arguments.upper, team)


def _solve_directly(call: Call, problem: BlockProblem, structure: Structure, x0: Array) -> Outcome:
    estimate = PartitionedHessian(problem.labels, structure, problem.scales(x0))
    return solve_with(
        call.arguments.method, problem, x0, call.settings.tolerances, call.monitor, call.warm_start,
        partitioned_curvature(estimate),
    )  # fmt: skip


def _read_penalty(options: Mapping[str, Any]) -> float:
    penalty = read_number(options, OPTIONS, INITIAL_PENALTY)
    if not 0 < penalty < np.inf:
        raise ValueError(f"`initial_penalty` must be positive and finite, got {penalty}.")
    return penalty


def _shared(coupling: list[Constraint], arguments: Arguments) -> Coupling:
    """Return the coupling constraints in the form in which they go to their owners."""
    for constraint in coupling:
        if constraint.kept is not None:
            raise ValueError(
                f"`{constraint.function.name}` has `keep_feasible` set, but `method` {NAME!r} "
                "meets the coupling constraints only in the limit. Use another `method`."
            )
    blueprints = tuple(Blueprint.of(constraint, arguments.x0) for constraint in coupling)
    return Coupling(blueprints, arguments.x0, arguments.lower, arguments.upper)


def _refuse_unsupported(arguments: Arguments) -> None:
    if not isinstance(arguments.fun, BlockSum):
        raise TypeError(
            f"`method` {NAME!r} needs `fun` to be a BlockSum, got {type(arguments.fun).__name__}."
        )
    check_size(arguments.fun, arguments.x0, "x0")
    own = [constraint for block in arguments.fun.blocks for constraint in block.constraints]
    if has_semi_infinite(arguments.constraints + own):
        raise ValueError(
            "A SemiInfiniteConstraint cannot be used with a BlockSum. Write the objective as one "
            "function, and the blocks' constraints on the whole x."
        )
    if arguments.args:
        raise ValueError(
            "`args` cannot be used with a BlockSum, whose functions see only x[indices]. Bind the "
            "data with a closure or functools.partial."
        )
    if callable(arguments.jac) or arguments.jac is True:
        raise ValueError("With a BlockSum, give `jac` to each Block rather than to `minimize`.")
    if callable(arguments.hess) or arguments.hessp is not None:
        raise ValueError(
            "`hess` and `hessp` cannot be used with a BlockSum, whose curvature is estimated block "
            "by block. Leave them out, or write the objective as one function."
        )
    if arguments.options.get("variant") is not None:
        raise ValueError(
            "`variant` cannot be used with a BlockSum. Leave it out, or write the objective as one "
            "function and the blocks' constraints on the whole x."
        )
