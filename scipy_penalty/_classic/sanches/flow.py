"""The barrier method as a differential equation."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from ..._types import Array
from ..form import Point
from ..inner import Halt, Minimum
from ..interior import BARRIERS
from ..merit import Terms
from ..run import Run
from .schedule import Schedule

INTEGRATORS = ("BDF", "Radau", "RK45")
ACCURACY = 1e-8  # relative, of each step of the integrator
FLOOR = ACCURACY**1.5  # the absolute accuracy, over the variables' sizes, for those that tend to 0
PROBE = 1e-7  # a relative difference step, short enough to stay inside near the solution
CALLS = 20  # of the velocity, for each step that `inner_maxiter` allows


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
            field = _Field(run, r, CALLS * self.inner_maxiter)
            implicit = {} if self.integrator == "RK45" else {"jac": field.jacobian}
            try:
                trajectory = solve_ivp(
                    field.velocity, (0, span), point.x, self.integrator, rtol=ACCURACY,
                    atol=FLOOR * run.inner.sizes, **implicit,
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
        for j, move in enumerate(np.diag(PROBE * self._form.problem.scales(x))):
            if near := self._inside(x + move) or self._inside(x - move):
                hessian[:, j] += (terms.gradient(near) - terms.gradient(point)) / (near.x - x)[j]
        return -hessian * np.outer(self._form.is_free, self._form.is_free)

    def _inside(self, x: Array) -> Point | None:
        point = self._form.evaluate(x.copy())
        return point if self._form.differentiate(point) else None

    def _terms(self, t: float, point: Point) -> Terms:
        return BARRIERS["inverse"].merit(self._r * np.exp(-t), point)
