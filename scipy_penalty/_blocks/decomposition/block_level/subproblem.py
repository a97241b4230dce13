"""One block's term of the augmented Lagrangian, as a problem for fixed copies w.

With x the block's variables, g its coupling rows and ``h = w - x`` on the variables it lends,

    minimise    f(x) + lam @ h + r @ h² / 2 - y @ u + s @ u² / 2    over x and u
    subject to  the block's constraints and bounds,    lower <= g(x, w) - u <= upper.

Eliminating u gives the usual term for a row. Keeping it leaves the penalties a known diagonal,
so that the engine has only the user's functions to learn.
"""

import copy
from dataclasses import replace

import numpy as np

from ...._linalg.arrays import all_finite, dense
from ...._problem.estimates import Estimates
from ...._problem.evaluation.function import Function
from ...._problem.points import off_the_bounds
from ...._problem.problem import Constraint, Problem
from ...._problem.sample import Sample
from ...._types import Array
from ...curvature import derivative_error_of
from ...cycles import weakly
from ...part import Part
from ..exchange import Request
from .owned_rows import owned_rows

REMEMBERED = 16  # points: the engine may look about before it returns to its solution


class Subproblem:
    """The functions of ``z = (x, u / unit)``, where a unit of u costs about `scale`.

    Attributes
    ----------
    problem : Problem
        In z. Its rows are the coupling rows that the block owns, and then its own.
    own, coupling : Problem
        The block's own problem in x, and its coupling rows in ``share.joint``.
    n : int
        The length of x.
    hessian : PartitionedHessian
        What has been learnt of the user's functions, over ``share.joint``.
    """

    def __init__(self, part: Part, own: Problem, request: Request) -> None:
        share = request.share
        self.own, self.request, self.n = own, request, part.indices.size
        self.lent_copies, self.borrowed = np.split(request.copies, [share.lent.size])
        self.coupling = owned_rows(part, share, request.briefing)
        self.unit = np.sqrt(request.scale / request.rows.penalties)
        self.hessian = copy.deepcopy(request.memory.hessian)
        self.error = derivative_error_of(own, self.coupling)
        self._own, self._coupled = _Samples(own, request.memory.own), _Samples(self.coupling)
        self._taught = request.memory.joint
        self.sizes = np.concatenate([request.sizes[: self.n], np.ones(self.unit.size)])
        self.problem = self._problem()

    def _problem(self) -> Problem:
        own, coupling, free = self.own, self.coupling, np.full(self.unit.size, np.inf)
        objective = Function("fun", weakly(self._value), weakly(self._gradient), size=1)
        coupled = weakly(self._coupling_rows), weakly(self._coupling_jacobian)
        owned = Function("coupling", *coupled, size=free.size)
        rows = Function(
            "own", weakly(self._own_rows), weakly(self._own_jacobian), size=own.kept.size
        )
        constraints = [
            Constraint(owned, coupling.row_lower, coupling.row_upper),
            Constraint(rows, own.row_lower, own.row_upper, own.kept if own.kept.any() else None),
        ]
        problem = Problem(
            objective, constraints, np.append(own.lower, -free), np.append(own.upper, free)
        )
        problem.estimates = Estimates(self.sizes, precision={"fun": own.precision(own.objective)})
        problem.is_sparse = False
        return problem

    def own_at(self, z: Array, derivatives: bool = False) -> Sample:
        """Return the sample of the block's own problem."""
        return self._own.at(z[: self.n], derivatives)

    def _coupled_at(self, z: Array, derivatives: bool = False) -> Sample:
        return self._coupled.at(np.concatenate([z[: self.n], self.borrowed]), derivatives)

    def gaps(self, z: Array) -> tuple[Array, Array]:
        """Return h and u."""
        return self.lent_copies - z[self.request.share.lent], z[self.n :] * self.unit

    def _value(self, z: Array) -> float:
        (h, u), lent, rows = self.gaps(z), self.request.lent, self.request.rows
        copies = (lent.multipliers + lent.penalties * h / 2) @ h
        penalties = copies + (rows.penalties * u / 2 - rows.multipliers) @ u
        # The engine allows for rounding in proportion to the value, which may itself be near zero.
        return float(self.own_at(z).value + penalties + self.request.scale)

    def _gradient(self, z: Array) -> Array:
        (h, u), lent, rows = self.gaps(z), self.request.lent, self.request.rows
        own = self.own_at(z, derivatives=True).gradient
        gradient = np.concatenate([own, (rows.penalties * u - rows.multipliers) * self.unit])
        gradient[self.request.share.lent] -= lent.multipliers + lent.penalties * h
        return gradient

    def _coupling_rows(self, z: Array) -> Array:
        return self._coupled_at(z).rows - self.gaps(z)[1]

    def _coupling_jacobian(self, z: Array) -> Array:
        jacobian = self._coupled_at(z, derivatives=True).jacobian
        return np.hstack([jacobian[:, : self.n], -np.diag(self.unit)])

    def _own_rows(self, z: Array) -> Array:
        return self.own_at(z).rows

    def _own_jacobian(self, z: Array) -> Array:
        jacobian = dense(self.own_at(z, derivatives=True).jacobian)
        return np.hstack([jacobian, np.zeros((len(jacobian), self.unit.size))])

    def learn(self, z: Array, multipliers: Array) -> Sample:
        """Teach the Hessian the move to z. Return the sample there, over ``share.joint``."""
        own, coupled = self.own_at(z, derivatives=True), self._coupled_at(z, derivatives=True)
        joint = Sample(coupled.x, own.value, np.concatenate([coupled.rows, own.rows]))
        joint.gradient = np.append(own.gradient, np.zeros(self.borrowed.size))
        joint.jacobian = np.zeros((joint.rows.size, joint.x.size))
        joint.jacobian[: self.unit.size] = coupled.jacobian
        joint.jacobian[self.unit.size :, : self.n] = dense(own.jacobian)
        if all_finite(joint.gradient) and all_finite(joint.jacobian):
            if self._taught is not None:
                self.hessian.learn(self._taught, joint, multipliers, self.error)
            self._taught = joint
        return joint

    def joint_hessian(self) -> Array:
        """Return the learnt Hessian plus that of the copies' penalties."""
        unknown = self.request.scale / self.request.sizes**2
        unknown[self.n :] = 0.0
        hessian, lent = self.hessian.dense(unknown), self.request.share.lent
        hessian[lent, lent] += self.request.lent.penalties
        return hessian

    def start(self) -> tuple[Array, Array]:
        """Return the last x, or a point just inside its bounds, with the best u and multipliers."""
        request, rows = self.request, self.request.rows
        x = request.memory.own.x
        if request.moves_inward:
            x = off_the_bounds(self.own, x)
        values = self._coupled_at(x).rows
        aims = values - rows.multipliers / rows.penalties
        u = np.nan_to_num(values - aims.clip(self.coupling.row_lower, self.coupling.row_upper))
        is_slack = (self.coupling.row_lower < aims) & (aims < self.coupling.row_upper)
        multipliers = request.memory.multipliers.copy()
        multipliers[: u.size] = np.where(is_slack, 0.0, rows.multipliers - rows.penalties * u)
        return np.concatenate([x, u / self.unit]), multipliers


class _Samples:
    """A problem's latest samples, so that each point is evaluated and differentiated once."""

    def __init__(self, problem: Problem, *known: Sample) -> None:
        self._problem = problem
        self._known = {sample.x.tobytes(): replace(sample) for sample in known}

    def at(self, x: Array, derivatives: bool) -> Sample:
        key = x.tobytes()
        sample = self._known.pop(key) if key in self._known else self._problem.evaluate(x.copy())
        self._known[key] = sample
        if len(self._known) > REMEMBERED:
            del self._known[next(iter(self._known))]
        if derivatives and sample.gradient is None:
            self._problem.differentiate(sample)
        return sample
