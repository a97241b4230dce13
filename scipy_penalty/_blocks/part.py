"""A block as its worker holds it, and the task that evaluates it there.

A task builds its problem afresh from the part and the message. Nothing that it learns stays with
the worker, so it cannot matter which worker runs it, or whether that worker is lost.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._interface.call import Arguments
from .._interface.constraints import read_constraints
from .._interface.objective import SCHEMES, read_objective
from .._problem.estimates import Estimates
from .._problem.evaluation.budget import Meter
from .._problem.evaluation.function import Function
from .._problem.evaluation.rules import CallRules
from .._problem.problem import Constraint, Problem
from .._problem.sample import Sample
from .._types import Array, Indices, Mask, Matrix
from .block import Block, blaming


@dataclass(frozen=True)
class Blueprint:
    """A canonical constraint without its counters and caches, in a form that can be pickled."""

    name: str
    fun: Any
    jac: Any
    args: tuple[Any, ...]
    rules: CallRules
    matrix: Matrix | None  # if it is linear
    lower: Array
    upper: Array
    kept: Mask | None

    @classmethod
    def of(cls, constraint: Constraint, x: Array, prefix: str = "") -> "Blueprint":
        f, limits = constraint.function, (constraint.lower, constraint.upper, constraint.kept)
        if f.linear:
            return cls(prefix + f.name, None, None, (), f.rules, f.jacobian(x), *limits)
        return cls(prefix + f.name, f.fun, f.jac, f.args, f.rules, None, *limits)

    def build(self) -> Constraint:
        if self.matrix is not None:
            function = Function.from_matrix(self.name, self.matrix)
        else:
            function = Function(
                self.name, self.fun, self.jac, args=self.args, size=self.lower.size,
                rules=self.rules,
            )  # fmt: skip
        return Constraint(function, self.lower, self.upper, self.kept)


@dataclass(frozen=True)
class Coupling:
    """The constraints on the whole x, with its bounds and a point within them."""

    constraints: tuple[Blueprint, ...]
    x0: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Part:
    """One block in canonical form, with its share of the bounds.

    Attributes
    ----------
    coupling : Coupling, optional
        Given if the block may come to own some of its rows.
    floating_point : dict
        The caller's ``np.geterr()``, under which the block's functions run on any worker.
    """

    number: int
    indices: Indices
    fun: Any
    jac: Any
    rules: CallRules
    constraints: tuple[Blueprint, ...]
    lower: Array
    upper: Array
    floating_point: Any
    coupling: Coupling | None

    @property
    def is_differenced(self) -> bool:
        """Whether the objective comes without its gradient."""
        return self.jac is not True and not callable(self.jac)

    @contextmanager
    def opened(self) -> Iterator[Problem]:
        """Give the block's own problem, newly built."""
        with blaming(self.number):
            with np.errstate(**self.floating_point):  # a Function keeps the settings it is made in
                objective = read_objective(self.fun, (), self.jac, None, None, self.rules)
                constraints = [blueprint.build() for blueprint in self.constraints]
            with np.errstate(all="ignore"):
                yield Problem(objective, constraints, self.lower, self.upper)


def read_part(
    number: int, block: Block, arguments: Arguments, rules: CallRules,
    coupling: Coupling | None,
) -> Part:  # fmt: skip
    """Return a block in canonical form. Each of its constraints is called once, at `x0`."""
    indices = block.indices
    x0, lower, upper = (each[indices] for each in (arguments.x0, arguments.lower, arguments.upper))
    rules = restricted(rules, indices)
    if str(block.jac) in SCHEMES:
        rules = replace(rules, scheme=block.jac)
    with blaming(number):
        constraints = read_constraints(list(block.constraints), x0, rules)
    blueprints = tuple(Blueprint.of(c, x0, f"blocks[{number}].") for c in constraints)
    return Part(
        number, indices, block.fun, block.jac, rules, blueprints, lower, upper, np.geterr(),
        coupling,
    )  # fmt: skip


def restricted(rules: CallRules, columns: Indices) -> CallRules:
    """Return the rules for some of the variables."""
    relative, absolute, start = (
        None if each is None else each[columns]
        for each in (rules.relative_step, rules.absolute_step, rules.start)
    )
    return replace(
        rules, relative_step=relative, absolute_step=absolute, start=start, sparsity=None
    )


@dataclass(frozen=True)
class Briefing:
    """What the whole solve tells a task: how to difference a block's functions, and until when."""

    typical: Array  # of the block's own variables, and then of any that it borrows
    origin: Array | None
    precisions: list[float]  # in the order of `Problem.functions`
    is_central: bool
    deadline: float
    distrusted: frozenset[str]  # the names of the functions whose derivatives have proved wrong

    def apply(self, problem: Problem) -> None:
        for function in problem.functions:
            if function.name in self.distrusted:
                problem.use_differences(function)
        names = [function.name for function in problem.functions]
        precision = dict(zip(names, self.precisions, strict=False))
        problem.estimates = replace(self.estimates(problem.lower.size), precision=precision)
        problem.objective.budget = Meter.until(self.deadline)

    def estimates(self, size: int) -> Estimates:
        """Return those for the first few variables."""
        origin = None if self.origin is None else self.origin[:size]
        return Estimates(self.typical[:size], origin, is_central=self.is_central)


@dataclass(frozen=True)
class Usage:
    """What a task found out about one function, besides its values."""

    nfev: int
    njev: int
    caught: int
    resolution: float
    steps: Array | None  # of its latest differences


def usage_of(problem: Problem) -> list[Usage]:
    """Return the usage of each function, in the order of `Problem.functions`."""
    return [
        Usage(
            f.nfev,
            f.njev,
            f.caught,
            f.resolution,
            getattr(problem.differences.get(f), "steps", None),
        )
        for f in problem.functions
    ]


def evaluate(part: Part, message: tuple[Array, Briefing]) -> tuple[Sample, list[Usage]]:
    """Return a block's values at a point, and its derivatives if they come with them."""
    x, briefing = message
    with part.opened() as problem:
        briefing.apply(problem)
        sample = problem.evaluate(x)
        if part.jac is True and not problem.differences and sample.is_defined:
            problem.differentiate(sample)
        return sample, usage_of(problem)


def differentiate(part: Part, message: tuple[Sample, Briefing]) -> tuple[Sample, list[Usage]]:
    """Return a block's sample with its derivatives."""
    known, briefing = message
    with part.opened() as problem:
        briefing.apply(problem)
        sample = Sample(known.x, known.value, known.rows)
        problem.differentiate(sample)
        return sample, usage_of(problem)
