"""Minimise one subproblem with one of SciPy's unconstrained solvers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import scipy.optimize

from .._engine.monitor import Monitor
from .._linalg.arrays import largest
from .._types import TINY, Array, Mask
from .form import Form, Point
from .merit import Hessian, Merit, Terms

NEWTON_SOLVERS = ("dogleg", "trust-exact", "trust-ncg")
SOLVERS = (*NEWTON_SOLVERS, "BFGS", "CG", "L-BFGS-B")
ROUNDS = 5  # of restarts, for a solver that gave up or met a bound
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

    inner: str = "dogleg"
    inner_tol: float = 1e-10
    inner_maxiter: int = 1000


class InnerSolver:
    """Minimises the merit functions of one solve.

    The theses penalise bounds like any other row, but the user's functions may not be called
    outside them. So if `is_boxed`, L-BFGS-B first finds the bounds that hold, and the chosen
    solver then moves the other variables.
    """

    def __init__(
        self, form: Form, x0: Array, options: InnerOptions, monitor: Monitor, is_boxed: bool
    ) -> None:
        self.form, self.options, self.monitor, self.is_boxed = form, options, monitor, is_boxed
        self.hessian = Hessian(form)
        self.sizes = form.problem.sizes(x0)

    def minimise(
        self, merit: Merit, start: Point, is_enough: Callable[[Point], bool] | None = None
    ) -> Minimum:
        """Return the lowest point found, or the first that `is_enough`."""
        return _Subproblem(self, merit, start, is_enough).solve()


class _Subproblem:
    """One merit function, as SciPy's solvers see it: in the moving variables, scaled to size 1."""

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
        self._scales = 2.0 ** np.floor(np.log2(self._problem.sizes(start.x)))  # so x is exact
        self._tolerance = self._options.inner_tol * largest(start.sample.gradient * solver.sizes)
        self._steps, self._state = 0, State.CONVERGED

    def solve(self) -> Minimum:
        with suppress(Halt):
            self._check(*self._best)
            before = np.inf
            while before - self._best[1].value > ROUNDING * abs(self._best[1].value):
                before, moving = self._best[1].value, self._unheld(*self._best)
                if self._options.inner == 'L-BFGS-B': moving = self._form.is_free
                while moving.any():
                    try:
                        self._descend(moving)
                        break
                    except _Blocked as blocked:
                        moving = moving & ~blocked.variables
        return Minimum(*self._best, self._steps, self._state)

    def _descend(self, moving: Mask) -> None:
        """Run SciPy's solver from the best point."""
        name, most_steps = self._options.inner, self._options.inner_maxiter
        self._moving, scales = moving, self._scales[moving]
        options, extras = {"maxiter": most_steps}, {}
        if name in NEWTON_SOLVERS:
            options["max_trust_radius"] = int(FAR)
            extras["hess"] = self._hessian
        elif name == "L-BFGS-B":
            options["maxls"] = LINE_SEARCH_TRIALS
            limits = self._problem.lower[moving] / scales, self._problem.upper[moving] / scales
            extras["bounds"] = scipy.optimize.Bounds(*limits)
        scipy.optimize.minimize(
            self._value, self._best[0].x[moving] / scales, method=name, jac=self._gradient,
            tol=TINY, callback=self._count, options=options, **extras,
        )  # fmt: skip

    def _count(self, _: Array) -> None:
        self._steps += 1
        if self._steps >= self._options.inner_maxiter:
            self._halt(State.UNFINISHED)

    def _at(self, z: Array) -> tuple[Point, Terms]:
        x = self._best[0].x.copy()
        x[self._moving] = z * self._scales[self._moving]
        if self._solver.is_boxed:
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
            self._best = point, terms
            self._check(point, terms)
            clipped = self._moving.copy()
            clipped[self._moving] = point.x[self._moving] != z * self._scales[self._moving]
            if clipped.any():
                raise _Blocked(clipped)
        return terms.value

    def _gradient(self, z: Array) -> Array:
        point, terms = self._at(z)
        if not (np.isfinite(terms.value) and self._form.differentiate(point)):
            return np.zeros(z.size)
        return (terms.gradient(point) * self._scales)[self._moving]

    def _hessian(self, z: Array) -> Array:
        """Return the Hessian with its eigenvalues lifted above zero: Sanches's modified Newton."""
        point, terms = self._at(z)
        if not (np.isfinite(terms.value) and self._form.differentiate(point)):
            return np.eye(z.size)
        matrix = self._scales[:, None] * self._solver.hessian(point, terms) * self._scales
        matrix = matrix[np.ix_(self._moving, self._moving)]
        if not np.isfinite(matrix).all():
            self._halt(State.UNFINISHED)
        eigenvalues, vectors = np.linalg.eigh(matrix)
        floor = max(LEAST_EIGENVALUE * largest(eigenvalues), largest(self._gradient(z)) / FAR)
        return (vectors * np.maximum(np.abs(eigenvalues), floor)) @ vectors.T

    def _unheld(self, point: Point, terms: Terms) -> Mask:
        """Return the variables that no bound keeps from going downhill."""
        downhill = np.where(terms.gradient(point) > 0, self._problem.lower, self._problem.upper)
        return self._form.is_free & (point.x != downhill)

    def _check(self, point: Point, terms: Terms) -> None:
        """Stop at a new best point if it is good enough, or has run away."""
        slopes = terms.gradient(point) * self._solver.sizes * self._unheld(point, terms)
        is_flat = largest(slopes) <= self._tolerance * terms.objective_slope
        if is_flat or (self._is_enough and self._is_enough(point)):
            self._halt(State.CONVERGED)
        if largest(point.x / self._scales) > FAR or terms.value < -DEEP * (1 + abs(self._first)):
            self._halt(State.RAN_AWAY)

    def _halt(self, state: State) -> None:
        self._state = state
        raise Halt
