"""How a solve ends."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto

import numpy as np

from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .derivatives import Mismatch
from .kkt import Residuals
from .newton import NewtonTest
from .pieces import Kink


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


class Doubt(Enum):
    """Why the certificate was refused to a point, although no lower one was found."""

    INFEASIBLE = auto()
    NOT_STATIONARY = auto()
    WRONG_DERIVATIVE = auto()  # the values contradict one that was given
    UNSOUND_DIFFERENCES = auto()  # they do not predict a longer move
    TOO_ROUGH = auto()  # noise, rounding or steps hide a good part of what there is to gain
    TOO_NOISY_FOR_TOL = auto()  # as good as the noise allows, which is not as good as was asked
    UNREACHED_GAIN = auto()  # a model or the Lagrangian promises more than any value confirmed
    PLATEAU = auto()  # the objective is level here, as after an underflow, and lower elsewhere
    UNEXPLORED = auto()  # noisy residuals need more curvature than the effort allows


@dataclass(frozen=True, slots=True)
class WarmStart:
    """What a solve of a nearby problem learnt, in the user's units."""

    multipliers: Array
    hessian: Array | None = None


@dataclass(frozen=True, slots=True)
class Evidence:
    """What the certificate measured at a feasible point.

    Attributes
    ----------
    scale : float
        The objective's, which `tol` is relative to.
    noise_in_value, noise_in_violation : float
        The relative errors that were put down to noise.
    unresponsive, runaways : tuple of int
        The variables that nothing responded to, and those that could run on for ever.
    """

    test: NewtonTest
    scale: float
    noise_in_value: float
    noise_in_violation: float
    unresponsive: tuple[int, ...]
    runaways: tuple[int, ...]

    @property
    def multipliers(self) -> Array:
        """Those that were fitted to the active set."""
        return self.test.model.lagrangian.multipliers

    @property
    def hessian(self) -> Array | None:
        """The Lagrangian's, with the measured curvature, if all directions were measured."""
        return self.test.model.full_hessian() if self.test.is_complete else None


@dataclass(frozen=True, slots=True)
class Outcome:
    """Where a solve ended and why, in the user's units. Only the `Certifier` makes it a success."""

    ending: Ending
    sample: Sample
    multipliers: Array
    method: str
    residuals: Residuals | None = None
    hessian: Array | None = None  # a dense quasi-Newton estimate, for a later warm start
    kink: Kink | None = None  # what the sample's derivatives were combined from
    evidence: Evidence | None = None
    least_infeasible: Sample | None = None  # a minimum of the violation, where conflicts show best
    doubt: Doubt | None = None
    mismatch: Mismatch | None = None  # a given derivative that no longer serves
    gain: float = np.inf  # of Newton's step within one scale, by a model that values have borne out

    def __post_init__(self) -> None:
        if self.ending is Ending.SOLVED:
            raise RuntimeError("A success must come from the Certifier, at the point it tested.")

    @classmethod
    def without_multipliers(cls, ending: Ending, sample: Sample, method: str) -> "Outcome":
        """Return the outcome at a point where none have been estimated."""
        return cls(ending, sample, np.zeros(sample.rows.size), method)

    @property
    def success(self) -> bool:
        return self.ending is Ending.SOLVED

    @property
    def is_noise_bound(self) -> bool:
        return self.doubt is Doubt.TOO_NOISY_FOR_TOL

    @property
    def measured(self) -> Residuals:
        """The residuals of an outcome that has been measured."""
        assert self.residuals is not None
        return self.residuals

    @property
    def lower(self) -> Sample | None:
        """A clearly lower feasible point, for which success was refused."""
        return None if self.evidence is None else self.evidence.test.lower


def undefined_start(problem: Problem, x: Array, method: str) -> Outcome:
    """Return the outcome at a start where some value or derivative is not finite."""
    sample = problem.evaluate(x)
    if sample.is_defined:
        problem.differentiate(sample)  # so that the message can name the derivative
    return Outcome.without_multipliers(Ending.UNDEFINED, sample, method)
