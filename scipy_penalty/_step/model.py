"""The model that each step minimises, and the contract between the engine and a method.

With rows r, Jacobian J, curvature B and the method's convex row function psi,

    model(d) = g @ d + d @ B @ d / 2 + sum(psi(r + J @ d)),    lower <= x + d <= upper.

Only the user's functions are linearised, so minimising it costs no evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from .._kernels import kernels
from .._kernels.shifts import FIRST_SHIFT as FIRST_SHIFT
from .._types import Array
from .scaling import Point, ScaledProblem


@dataclass(slots=True)
class Penalty:
    """A row function psi, given by how its multiplier ``w = -psi'(r)`` answers to r:

        r + delta * (w - centre) = c / (w - floor) - c / (cap - w),    c = mu * weight.

    The weight is 1, or a function of the two distances. With ``mu = 0`` the right side means
    that w is simply kept between `floor` and `cap`.
    """

    centre: Array
    delta: float
    floor: Array
    mu: float = 0.0
    cap: Array | None = None
    weight: Callable[[Array, Array], Array] | None = None


@dataclass(slots=True)
class Step:
    """A minimiser of the model."""

    direction: Array
    multipliers: Array
    length: float  # the largest entry of the direction
    slope: float  # g @ d
    curvature: float  # d @ B @ d
    stationarity: float  # the largest entry of the Lagrangian's gradient, bounds included
    slack: Array  # the feasible values that the linearised rows aim at
    misses: Array  # how far they end from those
    gaps: tuple[Array, Array] | None = None  # to the finite bounds, before and after the step
    mu: float = 0.0  # the smoothing that is left in it
    is_elastic: bool = True  # whether the rows may be left broken

    @property
    def rows(self) -> Array:
        """The linearised rows at the end of the step, ``r + J @ d``."""
        return self.slack + self.misses

    def bound_barrier(self, alpha: float) -> float:
        """Return the logarithmic barrier of the bounds at step length `alpha` of a smooth step."""
        assert self.gaps is not None
        return -self.mu * kernels.log_sum(self.gaps, alpha)


class ModelSolver(Protocol):
    """Minimises models for one scaled problem, each warm-started from the last."""

    @property
    def shift(self) -> float:
        """The multiple of the identity that the latest solve added to B."""

    def load(self, point: Point, hessian: Any, convex: bool) -> None:
        """Build the model at a point; `convex` promises a positive definite Hessian."""

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        """Minimise with ``damping * I`` added to B. It may stop early beyond `radius`."""

    def correction(self, error: Array) -> Array:
        """Return the change in the step that makes up for an `error` in the linearised rows."""

    def advance(self, alpha: float) -> None:
        """Note that the latest step was taken with step length `alpha`."""


class Merit(Protocol):
    """What a line search needs. `slope` is the predicted change over the whole step."""

    start: float
    slope: float
    reference: float  # the value to beat: `start`, or more for a non-monotone search

    def __call__(self, value: float, rows: Array, alpha: float) -> float:
        """Return the merit of a trial at step length `alpha`."""


class Strategy(Protocol):
    """What the engine needs from a method. A strategy never calls user code."""

    name: ClassVar[str]
    starts_inside: ClassVar[bool]  # whether x0 is first moved off the bounds, as a barrier needs
    multipliers: Array

    def __init__(self, problem: ScaledProblem, multipliers: Array, warm: bool) -> None:
        """Start from these multipliers; `warm` says that they came from a nearby solution."""

    def penalty(self, point: Point) -> Penalty:
        """Return the row function for the step from a new point."""

    def revised(self, point: Point, step: Step) -> Penalty | None:
        """Return another row function if the model should be solved again before any trial."""

    def merit(self, point: Point, step: Step) -> Merit:
        """Return the function on which the step is tested."""

    def advance(self, trial: Point, step: Step, alpha: float) -> None:
        """Move the multipliers and parameters after step length `alpha` was accepted."""

    def reduce_smoothing(self, fully: bool) -> bool:
        """Reduce the smoothing by a stage, or all the way. Return whether any was left."""
