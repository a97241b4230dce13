"""What every variant does around its subproblems: certify, record, and know when to end."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.monitor import Monitor
from .._linalg.arrays import largest
from .._problem.points import differentiated
from .._problem.probing.roughness import with_noise
from .._problem.sample import Sample
from .._types import Array
from .._verdict.certificate import Certifier
from .._verdict.diagnosis.multipliers import estimate_multipliers
from .._verdict.kkt import Tolerances
from .._verdict.outcome import Ending, Outcome
from .form import Point
from .inner import InnerSolver, Minimum, State
from .merit import Merit

# Subproblems without a better point: enough for a doubling slope to gain nine digits while x
# stands still, and to end a cycle while it moves.
MOST_STILL, MOST_FRUITLESS = 30, 200
STILL = 1e-6  # a relative move below which x stands still
BETTER = 0.99  # of the least residual so far; a cycle gains less by its rounding
OVERWHELMING = 1e8  # a penalty this many times the objective leaves only the violation to lower
CUT = 0.9  # a violation that falls by less has settled
FLAT = 1e-2  # a penalty whose relative slope is more than this is not at a minimum
PREDICTION_SHARES = 0.5 ** np.arange(7)  # of the way to a predicted minimiser
RETREATS = (0.0, 1e-8, 1e-6, 1e-4, 1e-2)  # of the way back from an extrapolated limit


class Run:
    """One solve by a variant.

    A variant calls `minimise` and `ends_with` in turn. If it runs out of subproblems first, it
    returns its reason, which goes to `conclude`.

    Attributes
    ----------
    history : list of dict
        For each subproblem, what the variant adds to the common record of a step.
    """

    def __init__(
        self, inner: InnerSolver, start: Point, tolerances: Tolerances, method: str
    ) -> None:
        self.inner, self.form, self.start = inner, inner.form, start
        self.monitor: Monitor = inner.monitor
        self.history: list[dict[str, Any]] = []
        self._problem, self._method = inner.form.problem, method
        self._certifier = Certifier(self._problem, start.sample, tolerances, origin=start.sample)
        self._latest = self._best = self._assess(start.sample, np.zeros(start.rows.size))
        self._ending: Outcome | None = None
        self._still = self._fruitless = 0
        self._state = State.CONVERGED
        self.monitor.offer(self._problem, self._best_so_far)

    def minimise(self, merit: Merit, start: Point, prediction: Array | None = None) -> Minimum:
        """Solve a subproblem, from as near the prediction as lowers the merit.

        If the subproblem is unbounded but the problem may not be, the result stays at the start.
        """
        minimum = self.inner.minimise(merit, self._nearer(merit, start, prediction))
        if minimum.state is not State.RAN_AWAY:
            return minimum
        far = minimum.point.sample
        allowed = self._certifier.tolerances.feasibility * (np.abs(far.jacobian) @ np.abs(far.x))
        has_fallen = far.value < -OVERWHELMING * _objective_size(start.sample)
        if has_fallen and (self._problem.violations(far.rows) <= allowed).all():
            multipliers = self.form.user_multipliers(minimum.multipliers)
            self._ending = Outcome(Ending.UNBOUNDED, far, multipliers, self._method)
            return minimum
        return replace(minimum, point=start, terms=merit(start))

    def ends_with(self, minimum: Minimum, limit: Array | None = None, /, **record: Any) -> bool:
        """Record a subproblem, with any estimate of the limit. Return whether the solve is over."""
        point, previous = minimum.point, self._latest
        self._state = minimum.state
        self._latest = outcome = self._assess(point.sample, minimum.multipliers)
        is_stopped = self.monitor.record(point.sample, lambda: outcome.multipliers, self._method)
        self.history.append(_record(minimum) | record)
        if self._ending is not None:
            return True
        if is_stopped:
            return self._end(outcome, Ending.CALLBACK)
        if not outcome.success and (near := self._near_limit(point, limit)):
            estimate = self._assess(near.sample, minimum.multipliers)
            outcome = estimate if estimate.success else outcome
        if outcome.success or outcome.mismatch is not None:
            self._ending = outcome
            return True
        if self._is_locally_infeasible(previous.sample, minimum):
            return self._end(outcome, Ending.INFEASIBLE)
        self._fruitless += 1
        self._still += (
            largest((point.x - previous.sample.x) / self._problem.scales(point.x)) < STILL
        )
        if len(self.history) == 1 or outcome.measured.worst < self._best.measured.worst:
            if outcome.measured.worst < BETTER * self._best.measured.worst:
                self._still = self._fruitless = 0
            self._best = outcome
        if ending := self.monitor.exhausted():
            return self._end(self._when_spent(ending), ending)
        return self._still >= MOST_STILL or self._fruitless >= MOST_FRUITLESS

    def conclude(self, reason: str | None) -> tuple[Outcome, str | None]:
        """Return the outcome, and the variant's reason for stopping if that explains a failure."""
        if self._ending is not None:
            return self._ending, None
        if ending := self.monitor.exhausted():
            return replace(self._when_spent(ending), ending=ending), None
        outcome, problem = self._best, self._problem
        if self._certifier.is_feasible(outcome):
            problem.estimates = with_noise(problem, outcome.sample)
            outcome = self._certifier.judge(outcome)
            if outcome.success:
                return outcome, None
        if self._state is State.RAN_AWAY:
            reason = "The subproblems are unbounded below; `bounds` on x would prevent that"
        return outcome, reason

    def _when_spent(self, ending: Ending) -> Outcome:
        """`maxiter` counts whole subproblems, and callers use it to follow the published paths."""
        return self._best if ending is Ending.ITERATION_LIMIT else self._best_so_far()

    def _best_so_far(self) -> Outcome:
        """Return the best subproblem's point, or a better one that an inner solver has passed."""
        problem, best = self._problem, self._best
        is_feasible = best.measured.is_feasible(self._certifier.tolerances)
        passed = problem.visited.lowest_feasible(best.sample.value if is_feasible else np.inf)
        if passed is None and len(self.history) == 0:
            passed = self.inner.lowest.sample if self.inner.lowest else None
        if passed is None:
            return best
        return Outcome(Ending.STALLED, passed, best.multipliers, self._method)

    def _end(self, outcome: Outcome, ending: Ending) -> bool:
        self._ending = replace(outcome, ending=ending)
        return True

    def _nearer(self, merit: Merit, start: Point, prediction: Array | None) -> Point:
        if prediction is not None:
            for share in PREDICTION_SHARES:
                x = self._problem.region.clip(start.x + share * (prediction - start.x))
                point = self.form.evaluate(x)
                if merit(point).value < merit(start).value and self.form.differentiate(point):
                    return point
        return start

    def _near_limit(self, point: Point, limit: Array | None) -> Point | None:
        """Return the limit, or the nearest point to it at which the functions may be called."""
        if limit is not None:
            for share in RETREATS:
                near = self.form.evaluate(limit + share * (point.x - limit))
                if self.form.differentiate(near):
                    return near
        return None

    def _assess(self, sample: Sample, estimates: Array) -> Outcome:
        """Put a point to the common test, with the better of two sets of multipliers."""
        certifier, multipliers = self._certifier, self.form.user_multipliers(estimates)
        outcome = certifier.measured(Outcome(Ending.STALLED, sample, multipliers, self._method))
        if outcome.measured.violation < outcome.measured.worst:
            # A steep penalty turns a rounding error in x into a large one in its own multipliers.
            multipliers = estimate_multipliers(self._problem, sample)
            fitted = certifier.measured(Outcome(Ending.STALLED, sample, multipliers, self._method))
            outcome = min(outcome, fitted, key=lambda each: each.measured.worst)
        if not outcome.measured.are_within(certifier.tolerances):
            return outcome
        outcome = certifier.judge(outcome)
        if (
            outcome.lower is None
            or (lower := differentiated(self._problem, outcome.lower.x)) is None
        ):
            return outcome
        # A sequence of subproblems may be unable to go on, where Newton's step has already arrived.
        multipliers = estimate_multipliers(self._problem, lower)
        polished = certifier.measured(Outcome(Ending.STALLED, lower, multipliers, self._method))
        if polished.measured.are_within(certifier.tolerances):
            polished = certifier.judge(polished)
        return polished if polished.success else outcome

    def _is_locally_infeasible(self, previous: Sample, minimum: Minimum) -> bool:
        """Return whether the violation has settled although the penalty dwarfs the objective."""
        sample = minimum.point.sample
        before, after = (self._problem.violations(s.rows) for s in (previous, sample))
        penalty = float(np.abs(self.form.user_multipliers(minimum.multipliers)) @ after)
        gradient = minimum.terms.gradient(minimum.point)
        slopes = gradient * self._problem.scales(sample.x) * self.form.unheld(sample.x, gradient)
        has_settled = largest(after) > CUT * largest(before) and largest(slopes) < FLAT * penalty
        return has_settled and penalty > OVERWHELMING * _objective_size(sample)


def _record(minimum: Minimum) -> dict[str, Any]:
    return {
        "inner_steps": minimum.steps,
        "merit": float(minimum.terms.value),
        "equalities": minimum.point.h.copy(),
        "inequalities": minimum.point.g.copy(),
        "multipliers": minimum.multipliers,
    }


def _objective_size(sample: Sample) -> float:
    return max(1.0, abs(sample.value), largest(sample.gradient * sample.x))
