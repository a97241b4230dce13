"""From the arguments of `minimize` to its result, when some constraints are semi-infinite."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments, Call, read_problem, read_rules
from .._interface.constraints import OwnConstraint, given_name, names_of
from .._interface.options import Settings, read_options
from .._methods.auto import STRATEGIES
from .._types import Array
from .._verdict.outcome import Outcome
from .._workers import opened_mapper
from .constraint import SemiInfiniteConstraint
from .family import Family
from .lower_level.search import LowerLevel
from .options import OPTIONS, Choices, read_choices
from .reduction import solve_by_reduction
from .report import own_fields, report
from .run import Run
from .siredal import ITERATIONS, solve_by_siredal
from .subproblem import Rows

FIRST_SHARES = 0.2, 0.5, 0.7  # along the box's diagonal: where the functions are first tried


def minimize_semi_infinite(arguments: Arguments) -> OptimizeResult:
    """Solve a problem that has at least one `SemiInfiniteConstraint`."""
    settings, choices = _read_options(arguments)
    names = names_of(arguments.constraints)
    families = [
        Family(constraint, index, names[index], read_rules(arguments, settings))
        for index, constraint in enumerate(arguments.constraints)
        if isinstance(constraint, SemiInfiniteConstraint)
    ]
    levels = [
        LowerLevel(
            family, arguments.x0.size, choices.population, choices.scan_points, choices.random
        )
        for family in families
    ]
    rows = _first_rows(families, settings.warm_start)
    with opened_mapper(settings.workers) as mapper:
        problem = read_problem(_with_rows(arguments, rows), settings, mapper)
        run = Run(Call(arguments, settings, problem), levels, rows)
        run.call.own_fields = partial(own_fields, run)
        reason = None

        def solve(x0: Array) -> Outcome:
            nonlocal reason
            run.x0 = x0
            if choices.penalty is None:
                return solve_by_reduction(run)
            outcome, reason = solve_by_siredal(run, choices.penalty)
            return outcome

        return run.call.run(lambda: report(run, run.call.with_true_derivatives(solve), reason))


def _read_options(arguments: Arguments) -> tuple[Settings, Choices]:
    """Return the general settings and our own, and refuse what cannot be combined."""
    method, options = arguments.method, dict(arguments.options)
    if method not in (*STRATEGIES, "auto"):
        raise ValueError(
            f"`method` {method!r} cannot take a SemiInfiniteConstraint; leave `method` out, or use "
            f"one of {tuple(STRATEGIES)}."
        )
    choices = read_choices(options)
    if choices.penalty is not None:
        if method != "auto":
            raise ValueError(f"'siredal' is no variant of `method` {method!r}; leave `method` out.")
        if options.get("maxiter") is None:
            options["maxiter"] = ITERATIONS
    return read_options(options, arguments.tol, arguments.x0.size, OPTIONS), choices


def _first_rows(families: Sequence[Family], warm_start: Any) -> list[Rows]:
    """Return rows at an earlier result's active points, to which its multipliers belong."""
    if not isinstance(warm_start, Mapping):
        return [Rows(f, np.outer(FIRST_SHARES, np.ones(f.dimension))) for f in families]
    earlier = warm_start.get("semi_infinite", [])
    found, needed = [each["index"] for each in earlier], [family.index for family in families]
    if found != needed:
        raise ValueError(
            f"`warm_start` comes from a problem with semi-infinite constraints at {found}, but "
            f"this one has them at {needed}."
        )
    pairs = zip(families, earlier, strict=True)
    return [Rows(family, family.from_box(np.asarray(each["points"]))) for family, each in pairs]


def _with_rows(arguments: Arguments, rows: Sequence[Rows]) -> Arguments:
    """Return the arguments with finite constraints in the places of the semi-infinite ones."""
    constraints = list(arguments.constraints)
    for each in rows:
        family = each.family
        jac = "2-point" if family.jac is None else each.jacobian
        finite = OwnConstraint(each.values, family.lower, family.upper, jac)
        finite.name, constraints[family.index] = given_name(constraints[family.index]), finite
    return replace(arguments, constraints=constraints)
