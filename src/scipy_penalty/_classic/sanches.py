"""Sanches (1983), *Formulação matemática de um método de minimizações sequenciais sem restrições
para pontos interiores*, which follows Fiacco and McCormick (1968).

These methods take inequalities only, count bounds among them, and start at an interior point.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import nnls

from .._types import Array, Mask
from .extrapolation import Path
from .form import Form, Point
from .inner import Halt, InnerOptions, Minimum
from .interior import BARRIERS, Barrier
from .merit import Terms
from .run import Run

HALVINGS = 60  # of a step, after which it is below rounding
NEAR_CROSSING = 0.9  # of the way to a boundary: where example E4 of the thesis weighs a new row
TOKEN_WEIGHT = 1e-2  # times r, for a crossed row that the formula gives no positive weight
NEGLIGIBLE = 1e-10  # a row's share of the gradient that is only rounding in a least-squares fit
INTEGRATORS = ("BDF", "Radau", "RK45")
FLOW_ACCURACY = 1e-8  # relative, of each step of the integrator
FLOW_PROBE = 1e-7  # a relative difference step, short enough to stay inside near the solution
FLOW_CALLS = 20  # of the velocity, for each step that `inner_maxiter` allows


@dataclass(frozen=True, kw_only=True)
class Schedule(InnerOptions):
    """How the barrier's weight r falls."""

    initial_r: float | str = 1.0
    final_r: float = 1e-24
    reduction: float = 0.1

    def first_r(self, barrier: Barrier, weights: Array | float, start: Point) -> float:
        """Return `initial_r`; for ``"gradient"``, the r that minimises U's gradient at the start.

        The thesis does not guard that rule. Where it gives no positive number, r is 1.
        """
        if not isinstance(self.initial_r, str):
            return self.initial_r
        push = barrier(start.g, weights)[1] @ start.jacobian
        r = float(start.sample.gradient @ push / (push @ push))
        return r if 0 < r < np.inf else 1.0

    def is_last(self, r: float) -> bool:
        return r * np.sqrt(self.reduction) < self.final_r  # whichever way r was rounded

    @property
    def reason(self) -> str:
        return f"r reached `final_r` = {self.final_r:g}"


class _Crossing(Exception):
    """A trial point broke a row that has no weight yet."""

    def __init__(self, x: Array) -> None:
        self.x = x


@dataclass(frozen=True, kw_only=True)
class LogBarrier(Schedule):
    """SUMT: minimise ``U = f + r * sum(weights * B(g))`` for falling r, and extrapolate.

    The thesis extrapolates in the square root of r with the log barrier, which makes the estimate
    worse than the last minimiser; that exponent belongs to the inverse barrier. Its stopping
    test, on U's gradient at the estimate, is undefined at a solution on the boundary, so the
    common test takes its place.
    """

    barrier: ClassVar[Barrier] = BARRIERS["log"]

    extrapolation: int = 2
    exponent: float | str = "auto"
    weights: Array | str = "equal"

    def solve(self, run: Run) -> str | None:
        point, barrier = run.start, self.barrier
        weights = self._first_weights(point)
        r = self.first_r(barrier, weights, point)
        if isinstance(self.exponent, str):
            path = Path(self.extrapolation, self.reduction, barrier.exponent, adapts=True)
        else:
            path = Path(self.extrapolation, self.reduction, self.exponent)
        while True:
            try:
                minimum = run.minimise(partial(self._merit, r * weights), point, path.next())
            except _Crossing as crossing:
                point, row = _before_crossing(run.form, point, crossing.x, weights == 0)
                weights[row] = self._balancing_weight(r * weights, point, row) / r or TOKEN_WEIGHT
                path.clear()
                continue
            point = minimum.point
            path.add(point.x)
            limit, gap = path.limit(), float(minimum.multipliers @ point.g)
            if run.ends_with(
                minimum, limit, r=r, weights=r * weights, gap=gap, limit=limit,
                exponent=path.exponent,
            ):  # fmt: skip
                return None
            if self.is_last(r):
                return self.reason
            r *= self.reduction

    def _merit(self, weights: Array, point: Point) -> Terms:
        is_broken = point.g <= 0
        if is_broken.any() and not weights[is_broken].any():
            raise _Crossing(point.x)
        return self.barrier.merit(weights, point)

    def _first_weights(self, start: Point) -> Array:
        """Return the weights that r multiplies.

        Least-squares weights make U as nearly stationary at the start as it can be. The printed
        formula for them holds only for orthogonal gradients, so this solves the problem itself.
        """
        count = start.g.size
        if not isinstance(self.weights, str):
            if self.weights.size != count:
                raise ValueError(
                    f"`weights` has {self.weights.size} entries, but the constraints and bounds "
                    f"have {count} finite limits."
                )
            return self.weights.copy()
        if self.weights != "least-squares" or not count:
            return np.full(count, float(self.weights == "equal"))
        gradient = start.sample.gradient
        multipliers = nnls(start.jacobian.T, gradient, maxiter=30 * count)[0]
        shares = multipliers * np.linalg.norm(start.jacobian, axis=1)
        multipliers[shares <= NEGLIGIBLE * np.linalg.norm(gradient)] = 0.0
        return multipliers / self.barrier(start.g, 1.0)[1]

    def _balancing_weight(self, weights: Array, point: Point, row: int) -> float:
        """Return the weight with which a row cancels U's gradient along its own, or else 0."""
        normal = point.jacobian[row]
        multiplier = self.barrier.merit(weights, point).gradient(point) @ normal / (normal @ normal)
        return float(multiplier / self.barrier(point.g, 1.0)[1][row]) if multiplier > 0 else 0.0


@dataclass(frozen=True, kw_only=True)
class InverseBarrier(LogBarrier):
    """SUMT with Carroll's barrier, 1 / g. Its weight is r, where the thesis also writes r²."""

    barrier: ClassVar[Barrier] = BARRIERS["inverse"]


def _before_crossing(form: Form, start: Point, end: Array, is_bare: Mask) -> tuple[Point, int]:
    """Return an interior point short of where the way to `end` breaks a bare row, and the row."""
    move, inside, outside, beyond = end - start.x, 0.0, 1.0, form.evaluate(end)
    for _ in range(HALVINGS // 3):
        share = (inside + outside) / 2
        point = form.evaluate(start.x + share * move)
        if (point.g[is_bare] <= 0).any():
            outside, beyond = share, point
        else:
            inside = share
    row = int((is_bare & (beyond.g <= 0)).argmax())
    return _backtrack(form, start, NEAR_CROSSING * inside * move, np.inf) or start, row


def _backtrack(form: Form, start: Point, move: Array, ceiling: float) -> Point | None:
    """Halve a move until it ends at an interior point with f below the ceiling."""
    for share in 0.5 ** np.arange(HALVINGS):
        point = form.evaluate(start.x + share * move)
        if point.f < ceiling and (point.g > 0).all() and form.differentiate(point):
            return point
    return None


@dataclass(frozen=True, kw_only=True)
class Centres(InnerOptions):
    """The parameter-free method: go to the centre of the interior points with a lower f.

    The centre minimises ``Q = B(level - f) + sum(B(g))``. The last centre lies on the edge of that
    set, so a step down the gradient, which the thesis omits, comes first.
    """

    barrier: str = "log"

    def solve(self, run: Run) -> str | None:
        point, sizes = run.start, run.inner.sizes * run.form.is_free
        while True:
            level, slopes = point.f, point.sample.gradient * sizes
            lower = _backtrack(run.form, point, -sizes * slopes / np.linalg.norm(slopes), level)
            if lower is None:
                return "No interior point down the gradient has a lower objective"
            minimum = run.minimise(partial(self._merit, level), lower)
            point = minimum.point
            if run.ends_with(minimum, level=level, r=1 / minimum.terms.objective_slope):
                return None

    def _merit(self, level: float, point: Point) -> Terms:
        value, pushes, curvatures = BARRIERS[self.barrier](np.append(level - point.f, point.g), 1.0)
        return Terms(value, pushes[1:], curvatures[1:], float(pushes[0]), float(curvatures[0]))


@dataclass(frozen=True, kw_only=True)
class Flow(Schedule):
    """The continuous version: ``dx/dt = -grad U``, for the inverse barrier with r = exp(-t).

    The equation is printed with g where it needs g². One iteration lasts until r has fallen by
    `reduction`.
    """

    integrator: str = "BDF"

    def solve(self, run: Run) -> str | None:
        point, barrier = run.start, BARRIERS["inverse"]
        r, span = self.first_r(barrier, 1.0, point), -float(np.log(self.reduction))
        while True:
            field = _Field(run, r, FLOW_CALLS * self.inner_maxiter)
            implicit = {} if self.integrator == "RK45" else {"jac": field.jacobian}
            try:
                trajectory = solve_ivp(
                    field.velocity, (0, span), point.x, self.integrator, rtol=FLOW_ACCURACY,
                    atol=FLOW_ACCURACY**1.5 * run.inner.sizes, **implicit,
                )  # fmt: skip
            except Halt:
                return f"The integrator used up `inner_maxiter` at r = {r:.1e}"
            point, r = run.form.evaluate(trajectory.y[:, -1].copy()), r * self.reduction
            if not (trajectory.success and run.form.differentiate(point)):
                return f"The integrator could not follow the flow to r = {r:.1e}"
            minimum = Minimum(point, barrier.merit(r, point), trajectory.t.size - 1)
            if run.ends_with(minimum, r=r, t=span * (len(run.history) + 1)):
                return None
            if self.is_last(r):
                return self.reason


class _Field:
    """The flow, at a time t after the weight was r. Outside it is zero, which fails the step."""

    def __init__(self, run: Run, r: float, calls: int) -> None:
        self._form, self._monitor, self._r, self._calls = run.form, run.monitor, r, calls

    def velocity(self, t: float, x: Array) -> Array:
        self._calls -= 1
        if self._calls < 0 or self._monitor.exhausted():
            raise Halt
        if (point := self._inside(x)) is None:
            return np.zeros(x.size)
        return -self._terms(t, point).gradient(point) * self._form.is_free

    def jacobian(self, t: float, x: Array) -> Array:
        """Difference only the Lagrangian: the error in the steep part would swamp the rest."""
        if (point := self._inside(x)) is None:
            return np.zeros((x.size, x.size))
        terms = self._terms(t, point)
        hessian = terms.steep_hessian(point)
        for j, move in enumerate(np.diag(FLOW_PROBE * self._form.problem.sizes(x))):
            if near := self._inside(x + move) or self._inside(x - move):
                hessian[:, j] += (terms.gradient(near) - terms.gradient(point)) / (near.x - x)[j]
        return -hessian * np.outer(self._form.is_free, self._form.is_free)

    def _inside(self, x: Array) -> Point | None:
        point = self._form.evaluate(x.copy())
        return point if self._form.differentiate(point) else None

    def _terms(self, t: float, point: Point) -> Terms:
        return BARRIERS["inverse"].merit(self._r * np.exp(-t), point)
