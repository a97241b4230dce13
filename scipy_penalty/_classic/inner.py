"""Minimise one subproblem with one of SciPy's unconstrained solvers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NoReturn

import numpy as np
from scipy.optimize import Bounds, minimize

from .._engine.monitor import Monitor
from .._linalg.arrays import all_finite, largest
from .._types import TINY, Array, Mask
from .form import Form, Point
from .merit import Hessian, Merit, Terms

NEWTON_SOLVERS = ("trust-exact", "dogleg", "trust-ncg")
SOLVERS = (*NEWTON_SOLVERS, "BFGS", "CG", "L-BFGS-B")
FAR = 1e12  # times the start's size: x has run away
DEEP = 1e20  # times the start's merit: so has the merit
LEAST_EIGENVALUE = 1e-14  # of the largest, so that a Cholesky factor exists
LINE_SEARCH_TRIALS = 60  # L-BFGS-B's 20 cannot find a kink that is 1e-10 wide
ROUNDING = 1e-14  # a relative fall in the merit that may be only noise


class Halt(Exception):
    """Leaves one of SciPy's solvers from inside a function that it calls."""


class _Blocked(Exception):
    """A step was cut short by bounds, and went downhill all the same."""

    def __init__(self, variables: Mask) -> None:
        self.variables = variables


class State(Enum):
    CONVERGED = auto()  # to the tolerance, or as far as rounding allows
    UNFINISHED = auto()
    RAN_AWAY = auto()


@dataclass(frozen=True, slots=True)
class Minimum:
    """Where a subproblem ended."""

    point: Point
    terms: Terms
    steps: int
    state: State = State.CONVERGED

    @property
    def multipliers(self) -> Array:
        return self.terms.multipliers / self.terms.objective_slope


@dataclass(frozen=True, kw_only=True)
class InnerOptions:
    """The options that every variant has."""

    inner: str = "trust-exact"
    inner_tol: float = 1e-10
    inner_maxiter: int = 1000


class InnerSolver:
    """Minimises the merit functions of one solve.

    The theses penalise bounds like any other row, but the user's functions may not be called
    outside them. So unless a barrier guards the bounds, trial points are clipped to them, and the
    solver starts again without the variables that have come to rest on one.

    Attributes
    ----------
    lowest : Point or None
        The point of least merit in the latest subproblem.
    """

    def __init__(self, form: Form, x0: Array, options: InnerOptions, monitor: Monitor) -> None:
        self.form, self.options, self.monitor = form, options, monitor
        self.hessian = Hessian(form)
        self.sizes = form.problem.scales(x0)
        self.lowest: Point | None = None

    def minimise(
        self, merit: Merit, start: Point, is_enough: Callable[[Point], bool] | None = None
    ) -> Minimum:
        """Return the lowest point found, or the first that `is_enough`."""
        return _Subproblem(self, merit, start, is_enough).solve()


class _Subproblem:
    """One merit function, as SciPy's solvers see it: in z, the moving variables scaled to size 1.

    The solvers' own stopping tests differ, so they are switched off, and `_check` stops them all.
    """

    def __init__(
        self,
        solver: InnerSolver,
        merit: Merit,
        start: Point,
        is_enough: Callable[[Point], bool] | None,
    ) -> None:
        self._solver, self._merit, self._is_enough = solver, merit, is_enough
        self._form, self._problem, self._options = solver.form, solver.form.problem, solver.options
        self._best = self._latest = start, merit(start)
        self._first = self._best[1].value
        self._scales = 2.0 ** np.floor(np.log2(self._problem.scales(start.x)))  # so x is exact
        self._tolerance = self._options.inner_tol * largest(start.sample.gradient * solver.sizes)
        self._moving = self._form.is_free
        self._steps, self._state = 0, State.CONVERGED

    def solve(self) -> Minimum:
        """Restart for as long as that helps: a solver may give up early, or a bound let go."""
        with suppress(Halt):
            self._check(*self._best)
            before = np.inf
            while before - self._best[1].value > ROUNDING * abs(self._best[1].value):
                point, terms = self._best
                before, self._moving = terms.value, self._form.is_free
                if self._options.inner != "L-BFGS-B":  # which sees to the bounds itself
                    self._moving = self._form.unheld(point.x, terms.gradient(point))
                while self._moving.any() and not self._descend():
                    self._count()
        return Minimum(*self._best, self._steps, self._state)

    def _descend(self) -> bool:
        """Run SciPy's solver from the best point. Return False if bounds stopped some variables."""
        name, moving = self._options.inner, self._moving
        options: dict[str, Any] = {"maxiter": self._options.inner_maxiter}
        hessian, bounds, scales = None, None, self._scales[moving]
        if name in NEWTON_SOLVERS:
            hessian, options["max_trust_radius"] = self._hessian, FAR
        elif name == "L-BFGS-B":
            options["maxls"] = LINE_SEARCH_TRIALS
            bounds = Bounds(
                self._problem.lower[moving] / scales, self._problem.upper[moving] / scales
            )
        try:
            minimize(
                self._value, self._best[0].x[moving] / scales, method=name, jac=self._gradient,
                hess=hessian, bounds=bounds, tol=TINY, callback=self._count, options=options,
            )  # fmt: skip
        except _Blocked as blocked:
            self._moving = moving & ~blocked.variables
            return False
        return True

    def _count(self, _: Any = None) -> None:
        self._steps += 1
        if self._steps >= self._options.inner_maxiter:
            self._halt(State.UNFINISHED)

    def _position(self, z: Array) -> Array:
        x = self._best[0].x.copy()
        x[self._moving] = z * self._scales[self._moving]
        return x

    def _at(self, z: Array) -> tuple[Point, Terms]:
        x = self._position(z)
        if not self._form.bounds_as_rows:
            x = self._problem.region.clip(x)
        for known in self._latest, self._best:
            if np.array_equal(x, known[0].x):
                return known
        if self._solver.monitor.exhausted():
            self._halt(State.UNFINISHED)
        point = self._form.evaluate(x)
        self._latest = point, self._merit(point)
        return self._latest

    def _value(self, z: Array) -> float:
        point, terms = self._at(z)
        is_lower = terms.value <= self._best[1].value
        if not np.isfinite(terms.value) or (is_lower and not self._form.differentiate(point)):
            # SciPy's line searches back off from a high value, but not from inf or NaN.
            return self._first + abs(self._first) + 1
        if is_lower:
            self._best, self._solver.lowest = (point, terms), point
            self._check(point, terms)
            if (is_clipped := point.x != self._position(z)).any():
                raise _Blocked(is_clipped)
        return terms.value

    def _gradient(self, z: Array) -> Array:
        point, terms = self._at(z)
        if not (np.isfinite(terms.value) and self._form.differentiate(point)):
            return np.zeros(z.size)
        return (terms.gradient(point) * self._scales)[self._moving]

    def _hessian(self, z: Array) -> Array:
        """Return the Hessian with its eigenvalues made positive, for a modified Newton step.

        Sanches shifts them all; reflecting the negative ones leaves the others as they are.
        """
        point, terms = self._at(z)
        if not (np.isfinite(terms.value) and self._form.differentiate(point)):
            return np.eye(z.size)
        matrix = self._scales[:, None] * self._solver.hessian(point, terms) * self._scales
        if not all_finite(matrix):
            self._halt(State.UNFINISHED)
        eigenvalues, vectors = np.linalg.eigh(matrix[np.ix_(self._moving, self._moving)])
        floor = max(LEAST_EIGENVALUE * largest(eigenvalues), largest(self._gradient(z)) / FAR)
        return (vectors * np.maximum(np.abs(eigenvalues), floor)) @ vectors.T

    def _check(self, point: Point, terms: Terms) -> None:
        """Stop at a new best point if it is good enough, or has run away."""
        gradient = terms.gradient(point)
        slopes = gradient * self._solver.sizes * self._form.unheld(point.x, gradient)
        is_flat = largest(slopes) <= self._tolerance * terms.objective_slope
        if is_flat or (self._is_enough and self._is_enough(point)):
            self._halt(State.CONVERGED)
        if largest(point.x / self._scales) > FAR or terms.value < -DEEP * (1 + abs(self._first)):
            self._halt(State.RAN_AWAY)

    def _halt(self, state: State) -> NoReturn:
        self._state = state
        raise Halt
