"""Level 1: one block minimises its term of the augmented Lagrangian, for fixed copies w.

With x the block's variables, g its coupling rows and ``h = w - x`` on the variables it lends,

    minimise    f(x) + lam @ h + r @ h² / 2 - y @ u + s @ u² / 2    over x and u
    subject to  the block's constraints and bounds,    lower <= g(x, w) - u <= upper.

Eliminating u gives the usual term for a row. Keeping it leaves the penalties a known diagonal,
so that the engine has only the user's functions to learn.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy import linalg

from .._engine.monitor import Budget, Monitor, Progress
from .._engine.outcome import Ending, WarmStart
from .._engine.scaling import Point, ScaledProblem
from .._engine.verdict import Tolerances
from .._linalg.arrays import all_finite, dense, largest, row_maxima
from .._methods.auto import solve_with
from .._problem.function import Function
from .._problem.problem import Constraint, Problem, Sample
from .._types import EPSILON, TINY, Array, Mask
from .curvature import blur_of
from .exchange import Memory, Reply, Request
from .owned_rows import owned_rows
from .part import Part, usage_of
from .sensitivity import curvature_of_minimum

COLD_STEPS, WARM_STEPS = 400, 40  # in one sweep; the next sweep goes on from there
UNMOVED = 1e-2  # of the tolerance: with any larger error x takes a step, so that it follows w
INWARD = 1e-2  # a stationary point on a bound would otherwise hold a warm start for ever
STEPPABLE = 3e-7  # with a larger error in the gradient, such a step would fail its line search
ENGINE_SHARE = 1e-2  # of the tolerance, for the engine's own test: ours should end the solve first
REMEMBERED = 16  # points: the engine may look about before it returns to its solution


def solve_block(part: Part, request: Request) -> Reply:
    """Solve a block's subproblem from where it last stood."""
    with part.opened() as own:
        request.accuracy.apply(own)
        return _Subproblem(part, own, request).solve()


def moved_inward(problem: Problem, x: Array) -> Array:
    """Return x with the variables that lie on a bound moved a little off it, if guards allow."""
    margin = INWARD * np.minimum(problem.sizes(x), problem.upper - problem.lower)
    inside = np.where(x == problem.lower, x + margin, np.where(x == problem.upper, x - margin, x))
    return inside if problem.region.admits(inside) else x


class _Subproblem:
    """The functions of ``z = (x, u / unit)``, where a unit of u costs about `scale`."""

    def __init__(self, part: Part, own: Problem, request: Request) -> None:
        share = request.share
        self.own, self.request, self.n = own, request, part.indices.size
        self.lent_copies, self.borrowed = np.split(request.copies, [share.lent.size])
        self.coupling = owned_rows(part, share, request.accuracy)
        self.unit = np.sqrt(request.scale / request.rows.penalties)
        self.hessian = copy.deepcopy(request.memory.hessian)
        self.blur = blur_of(own, self.coupling)
        self._own, self._coupled = _Samples(own, request.memory.own), _Samples(self.coupling)
        self._taught = request.memory.joint
        self.sizes = np.concatenate([request.sizes[: self.n], np.ones(self.unit.size)])
        self.problem = self._problem()

    def _problem(self) -> Problem:
        own, coupling, free = self.own, self.coupling, np.full(self.unit.size, np.inf)
        objective = Function("fun", self._value, self._gradient, size=1)
        objective.precision = own.objective.precision
        owned = Function("coupling", self._coupling_rows, self._coupling_jacobian, size=free.size)
        rows = Function("own", self._own_rows, self._own_jacobian, size=own.kept.size)
        constraints = [
            Constraint(owned, coupling.row_lower, coupling.row_upper),
            Constraint(rows, own.row_lower, own.row_upper, own.kept if own.kept.any() else None),
        ]
        problem = Problem(
            objective, constraints, np.append(own.lower, -free), np.append(own.upper, free)
        )
        problem.typical = problem.usual_sizes = self.sizes
        problem.is_sparse = False
        return problem

    def _own_at(self, z: Array, derivatives: bool = False) -> Sample:
        return self._own.at(z[: self.n], derivatives)

    def _coupled_at(self, z: Array, derivatives: bool = False) -> Sample:
        return self._coupled.at(np.concatenate([z[: self.n], self.borrowed]), derivatives)

    def _gaps(self, z: Array) -> tuple[Array, Array]:
        """Return h and u."""
        return self.lent_copies - z[self.request.share.lent], z[self.n :] * self.unit

    def _value(self, z: Array) -> float:
        (h, u), lent, rows = self._gaps(z), self.request.lent, self.request.rows
        copies = (lent.multipliers + lent.penalties * h / 2) @ h
        penalties = copies + (rows.penalties * u / 2 - rows.multipliers) @ u
        # The engine forgives rounding in proportion to the value, which may itself be near zero.
        return float(self._own_at(z).value + penalties + self.request.scale)

    def _gradient(self, z: Array) -> Array:
        (h, u), lent, rows = self._gaps(z), self.request.lent, self.request.rows
        own = self._own_at(z, derivatives=True).gradient
        gradient = np.concatenate([own, (rows.penalties * u - rows.multipliers) * self.unit])
        gradient[self.request.share.lent] -= lent.multipliers + lent.penalties * h
        return gradient

    def _coupling_rows(self, z: Array) -> Array:
        return self._coupled_at(z).rows - self._gaps(z)[1]

    def _coupling_jacobian(self, z: Array) -> Array:
        jacobian = self._coupled_at(z, derivatives=True).jacobian
        return np.hstack([jacobian[:, : self.n], -np.diag(self.unit)])

    def _own_rows(self, z: Array) -> Array:
        return self._own_at(z).rows

    def _own_jacobian(self, z: Array) -> Array:
        jacobian = dense(self._own_at(z, derivatives=True).jacobian)
        return np.hstack([jacobian, np.zeros((len(jacobian), self.unit.size))])

    def learn(self, z: Array, multipliers: Array) -> Sample:
        """Teach the Hessian the move to z. Return the sample there, over ``share.joint``."""
        own, coupled = self._own_at(z, derivatives=True), self._coupled_at(z, derivatives=True)
        joint = Sample(coupled.x, own.value, np.concatenate([coupled.rows, own.rows]))
        joint.gradient = np.append(own.gradient, np.zeros(self.borrowed.size))
        joint.jacobian = np.zeros((joint.rows.size, joint.x.size))
        joint.jacobian[: self.unit.size] = coupled.jacobian
        joint.jacobian[self.unit.size :, : self.n] = dense(own.jacobian)
        if all_finite(joint.gradient) and all_finite(joint.jacobian):
            if self._taught is not None:
                self.hessian.learn(self._taught, joint, multipliers, self.blur)
            self._taught = joint
        return joint

    def joint_hessian(self) -> Array:
        """Return the learnt Hessian plus that of the copies' penalties."""
        unknown = self.request.scale / self.request.sizes**2
        unknown[self.n :] = 0.0
        hessian, lent = self.hessian.dense(unknown), self.request.share.lent
        hessian[lent, lent] += self.request.lent.penalties
        return hessian

    def solve(self) -> Reply:
        """Run the engine until the block meets the tolerance of this sweep."""
        request, problem = self.request, self.problem
        z, multipliers = self._start()
        sample, ending = problem.evaluate(z), Ending.SOLVED
        is_defined = np.isfinite(sample.value) and problem.differentiate(sample)
        if is_defined:
            self.learn(z, request.memory.multipliers)
        if not (is_defined and self._is_solved(sample, multipliers, UNMOVED)):
            is_cold = request.memory.joint is None
            steps = COLD_STEPS if is_cold else WARM_STEPS
            monitor = Monitor(problem, Budget(steps, evaluations=2 * steps), [self._observe])
            tight = ENGINE_SHARE * request.tolerance
            outcome = solve_with(
                "auto" if is_cold else "auglag", problem, z,
                Tolerances(tight, tight), monitor,
                WarmStart(multipliers), lambda scaled, _: _Curvature(self, scaled),
            )  # fmt: skip
            sample, multipliers, ending = outcome.sample, outcome.multipliers, outcome.ending
        if ending is Ending.UNDEFINED:
            return Reply(ending, request.memory, usage_of(self.own))
        return self._reply(ending, sample, multipliers)

    def _start(self) -> tuple[Array, Array]:
        """Return the last x, or a point just inside its bounds, with the best u and multipliers."""
        request, rows = self.request, self.request.rows
        x = request.memory.own.x
        if request.moves_inward:
            x = moved_inward(self.own, x)
        values = self._coupled_at(x).rows
        aims = values - rows.multipliers / rows.penalties
        u = np.nan_to_num(values - aims.clip(self.coupling.row_lower, self.coupling.row_upper))
        is_slack = (self.coupling.row_lower < aims) & (aims < self.coupling.row_upper)
        multipliers = request.memory.multipliers.copy()
        multipliers[: u.size] = np.where(is_slack, 0.0, rows.multipliers - rows.penalties * u)
        return np.concatenate([x, u / self.unit]), multipliers

    def _observe(self, progress: Progress) -> bool:
        return self._is_solved(progress.sample, progress.multipliers)

    def _is_solved(self, sample: Sample, multipliers: Array, strictness: float = 1.0) -> bool:
        """Test against the scale of the whole problem, which the engine cannot see from here."""
        problem, request, z = self.problem, self.request, sample.x
        forces, rooms = self._forces_and_rooms(sample, multipliers)
        noise = self._gradient_noise(z)
        reach = row_maxima(sample.jacobian, np.minimum(self.sizes, 1.0)) + TINY
        rounding = 100 * EPSILON * (np.abs(sample.jacobian) @ np.abs(z))
        errors = (
            np.minimum(forces, rooms) - np.maximum(strictness * noise, noise - STEPPABLE),
            (problem.violations(sample.rows) - rounding) / reach,
            np.abs(multipliers * self._off_limits(sample, multipliers)) / request.scale,
        )
        return all(error.max(initial=0.0) <= strictness * request.tolerance for error in errors)

    def _gradient_noise(self, z: Array) -> Array:
        """Return the error to allow in each entry of the gradient, in the tolerance's units."""
        own, sizes = self._own_at(z, derivatives=True), self.sizes[: self.n]
        slope = max(largest(own.gradient * sizes), self.request.scale)
        noise = np.full(z.size, self.blur.relative * slope)
        noise[: self.n] += self.blur.per_value * abs(own.value) * sizes / self.own.sizes(own.x)
        return self.request.noise_margin * noise / self.request.scale

    def _off_limits(self, sample: Sample, multipliers: Array) -> Array:
        """Return how far each row is from the limit that its multiplier belongs to."""
        limits = np.where(multipliers > 0, self.problem.row_lower, self.problem.row_upper)
        return np.where(multipliers != 0, sample.rows - limits, 0.0)

    def _reply(self, ending: Ending, sample: Sample, multipliers: Array) -> Reply:
        request, z = self.request, sample.x
        joint = self.learn(z, multipliers)
        h, u = self._gaps(z)
        lent = request.lent.multipliers + request.lent.penalties * h
        borrowed = -multipliers @ joint.jacobian[:, self.n :]
        # The Lagrangian errs to second order only, where the objective errs with the violation.
        value = sample.value - request.scale - multipliers @ self._off_limits(sample, multipliers)
        terms = np.abs(multipliers) @ np.abs(joint.jacobian) @ np.abs(joint.x)
        return Reply(
            ending,
            Memory(self._own_at(z), multipliers, self.hessian, joint),
            usage_of(self.own),
            float(value),
            self.own.objective.precision * float(abs(value) + request.scale + terms),
            largest(self._gradient_noise(z)),
            np.concatenate([lent, borrowed]),
            self._sensitivity(joint, *self._active_set(sample, multipliers)),
            u,
        )

    def _active_set(self, sample: Sample, multipliers: Array) -> tuple[Mask, Mask]:
        """Return the active rows and the held variables: those with more force on them than room.

        After an inexact solve, neither a multiplier nor a distance is exactly zero.
        """
        problem, scale = self.problem, self.request.scale
        reach = row_maxima(sample.jacobian, self.sizes) + TINY
        gaps = np.abs(self._off_limits(sample, multipliers))
        is_active = np.abs(multipliers) * reach / scale > gaps / reach
        forces, rooms = self._forces_and_rooms(sample, multipliers)
        is_held = (forces > rooms) | (problem.lower == problem.upper)
        return is_active | (problem.row_lower == problem.row_upper), is_held[: self.n]

    def _forces_and_rooms(self, sample: Sample, multipliers: Array) -> tuple[Array, Array]:
        """Return the Lagrangian's slope in each variable, and the distance downhill to a bound."""
        slopes = sample.gradient - multipliers @ sample.jacobian
        rooms = np.where(slopes > 0, sample.x - self.problem.lower, self.problem.upper - sample.x)
        return np.abs(slopes) * self.sizes / self.request.scale, rooms / self.sizes

    def _sensitivity(self, joint: Sample, is_active: Mask, is_held: Mask) -> Array:
        """Return the Hessian of the block's minimum in its copies, while the active set holds."""
        request, n, owned = self.request, self.n, self.unit.size
        lent, sizes = request.share.lent, request.sizes[:n]
        coupled, normals = joint.jacobian[:owned], joint.jacobian[owned:][is_active[owned:]]
        hessian = self.joint_hessian()
        hessian += coupled.T * (request.rows.penalties * is_active[:owned]) @ coupled
        mixed = np.hstack([np.eye(n)[:, lent] * -request.lent.penalties, hessian[:n, n:]])
        free = np.flatnonzero(~is_held)
        units = sizes[free] / request.scale**0.5
        return curvature_of_minimum(
            np.outer(units, units) * hessian[np.ix_(free, free)],
            units[:, None] * mixed[free],
            linalg.block_diag(np.diag(request.lent.penalties), hessian[n:, n:]),
            normals[:, free] * units,
        )


class _Curvature:
    """The subproblem's Hessian in the engine's units."""

    is_convex = False

    def __init__(self, subproblem: _Subproblem, scaled: ScaledProblem) -> None:
        self._subproblem, self._scaled = subproblem, scaled

    def hessian(self, point: Point, multipliers: Array) -> Array:
        sub, n = self._subproblem, self._subproblem.n
        hessian = sub.request.scale * np.eye(n + sub.unit.size)
        hessian[:n, :n] = sub.joint_hessian()[:n, :n]
        return self._scaled.own_hessian(hessian)

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        self._subproblem.learn(later.sample.x, self._scaled.user_multipliers(multipliers))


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
