"""How a solve ends."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._linalg.arrays import dot
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .residuals import Residuals


class Ending(IntEnum):
    """The result's `status`, in SLSQP's numbers where it has one."""

    SOLVED = 0
    INFEASIBLE = 4
    STALLED = 8
    ITERATION_LIMIT = 9
    UNBOUNDED = 10
    EVALUATION_LIMIT = 11
    TIME_LIMIT = 12
    UNDEFINED = 13
    INTERRUPTED = 98
    CALLBACK = 99


@dataclass(frozen=True, slots=True)
class WarmStart:
    """What a solve of a nearby problem learnt, in the user's units."""

    multipliers: Array
    hessian: Array | None = None


@dataclass(frozen=True, slots=True)
class Outcome:
    """Where a solve ended and why, in the user's units. Only the `Judge` can make it a success."""

    ending: Ending
    sample: Sample
    multipliers: Array
    method: str
    residuals: Residuals | None = None
    hessian: Array | None = None  # a dense quasi-Newton estimate, for a later warm start
    least_infeasible: Sample | None = None  # a minimum of the violation, where conflicts show best
    rival: Sample | None = None  # a clearly lower feasible point, for which success was refused
    is_noise_bound: bool = False  # as good as the noise allows, which is not good enough

    def __post_init__(self) -> None:
        if self.ending is Ending.SOLVED:
            raise RuntimeError("A success must come from the Judge, at the point that it judged.")

    @classmethod
    def without_multipliers(cls, ending: Ending, sample: Sample, method: str) -> "Outcome":
        """Return the outcome at a point where none have been estimated."""
        return cls(ending, sample, np.zeros(sample.rows.size), method)

    @property
    def success(self) -> bool:
        return self.ending is Ending.SOLVED

    @property
    def measured(self) -> Residuals:
        """The residuals of an outcome that has been judged."""
        assert self.residuals is not None
        return self.residuals

    @property
    def objective_scale(self) -> float:
        """The scale against which the residuals were measured."""
        return self.measured.objective_scale

    def lagrangian_change(self, problem: Problem, move: Array) -> float:
        """Return the change of the Lagrangian over a move from here; NaN where it is undefined."""
        return self.change_to(problem.evaluate(problem.region.clip(self.sample.x + move)))

    def change_to(self, near: Sample) -> float:
        """Return the change of the Lagrangian from here to another sample."""
        sample = self.sample
        return near.value - sample.value - dot(self.multipliers, near.rows - sample.rows)


def undefined_start(problem: Problem, x: Array, method: str) -> Outcome:
    """Return the outcome at a start where some value or derivative is not finite."""
    sample = problem.evaluate(x)
    if sample.is_defined:
        problem.differentiate(sample)  # so that the message can name the derivative
    return Outcome.without_multipliers(Ending.UNDEFINED, sample, method)
