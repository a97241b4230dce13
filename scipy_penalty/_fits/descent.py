"""The engine's descent, with what a sum of squares adds: when to stop, and how to bend a step.

It serves the fits that `Levenberg` cannot, which have constraints or a large sparse Jacobian. So
its steps come from the engine's model and are judged by a merit function, under the same rules.
"""

from dataclasses import replace

import numpy as np

from .._engine.finish import FinishedDescent
from .._engine.iteration import Start, Stop
from .._engine.monitor import Monitor
from .._engine.search import LineSearch
from .._linalg.arrays import largest
from .._step.curvature.sources import CurvatureFactory
from .._step.model import Step, Strategy
from .._step.scaling import Point, ScaledProblem
from .._types import EPSILON, Array
from .._verdict.certificate import Certifier
from .._verdict.outcome import Ending, Outcome
from .curvature import GaussNewton
from .levenberg import MAX_BEND, RADIUS_CUT, REMAINDER, STAGNANT
from .problem import FitProblem
from .root_solver import FitSolver

LONG_SCALED_STEP = 0.5  # in the descent's own units: a step that could leave the basin
REDAMPINGS = 6  # of a step that fails
NEARLY_DONE = 1e-3  # of the certificate's tolerance: a gain that is only worth having quickly


class FitDescent(FinishedDescent):
    """A descent on a `FitProblem`, under `GaussNewton` curvature."""

    problem: FitProblem
    _curvature: GaussNewton

    def __init__(
        self, method: type[Strategy], curvature: CurvatureFactory, start: Start,
        certifier: Certifier, monitor: Monitor,
    ) -> None:  # fmt: skip
        super().__init__(method, curvature, start, certifier, monitor)
        self.solver = FitSolver(self.scaled)
        self._search = _BentSearch(self.scaled, self.solver, self.point, self._curvature)
        self._last_gain, self._was_short, self._is_close = np.inf, False, False

    def run(self) -> tuple[Stop | None, Outcome]:
        """Give a candidate the gain of its last step, if the values bear out the Jacobian."""
        stop, outcome = super().run()
        if stop is not Stop.CONVERGED or self.problem.constraints or self.scaled.free is not None:
            return stop, outcome
        if (slopes := self.problem.slopes_at(outcome.sample)) and slopes.is_as_given:
            gain = self._last_gain / self.scaled.objective_factor
            outcome = replace(outcome, gain=gain, residuals=None)
        return stop, outcome

    def candidate(self, step: Step) -> Outcome | None:
        """Offer the point once Newton's gain, or its step, is within the fit's own tolerances."""
        point, squares = self.point, self.problem.squares
        gain, cost = abs(step.slope) / 2, self.scaled.objective_factor * point.sample.value
        self._is_close = gain <= self.certifier.tolerances.optimality * cost
        is_small = gain <= NEARLY_DONE * self.certifier.tolerances.optimality * cost
        is_short = step.length <= squares.xtol * point.size
        is_done = (
            gain <= REMAINDER * squares.ftol * cost
            or (is_small and gain > STAGNANT * self._last_gain)
            or (is_short and self._was_short)
            or step.length <= EPSILON * point.size
        )
        self._last_gain, self._was_short = gain, is_short
        if not is_done:
            return None
        outcome = self._outcome_at(Ending.STALLED, point, step.multipliers)
        outcome = self.certifier.measured(outcome)
        return outcome if outcome.measured.is_feasible(self.certifier.tolerances) else None

    def _take(self, step: Step | None) -> bool:
        """Damp a step that fails, as Levenberg and Marquardt do, before any search along it."""
        search = self._search
        for _ in range(REDAMPINGS):
            if step is None:
                break
            merit = self.strategy.merit(self.point, step)
            if (found := search.run(self.point, step, merit, most_cuts=0)) is not None:
                self._accept(step, *found)
                return True
            if self._is_close and self.point.violation <= self.scaled.feasible:
                return False  # its gain was mostly the error of the Jacobian
            search.radius = RADIUS_CUT * min(step.length, search.radius)
            step = self._minimise_model()
        return super()._take(step)

    def _stall(self) -> Stop:
        stop = super()._stall()
        is_at_limit = self._is_close or self._was_short
        return Stop.CONVERGED if stop is Stop.STALLED and is_at_limit else stop

    def _estimate(self) -> Array | None:
        matrix = self._curvature.matrix
        return None if matrix is None else self.scaled.user_hessian(matrix)


class _BentSearch(LineSearch):
    """A line search whose second-order correction also allows for the residuals' curvature.

    That is the geodesic acceleration of Transtrum and Sethna (2012), *Improvements to the
    Levenberg-Marquardt algorithm for nonlinear least-squares minimization*, at no cost in calls.
    """

    _problem: FitProblem
    _solver: FitSolver

    def __init__(
        self, scaled: ScaledProblem, solver: FitSolver, start: Point, curvature: GaussNewton
    ) -> None:
        super().__init__(scaled, solver, start)
        self._curvature = curvature

    def _is_tolerable(self, point: Point, trial: Point) -> bool:
        """Refuse a long step that the residuals did not follow: its gain is luck."""
        if largest(trial.x - point.x) > LONG_SCALED_STEP:
            predicted, errors = map(np.linalg.norm, self._changes(point, trial))
            if errors > MAX_BEND * predicted:
                return False
        return super()._is_tolerable(point, trial)

    def _changes(self, point: Point, trial: Point) -> tuple[Array, Array]:
        """Return the residuals' predicted change, and its error."""
        here, x = self._curvature.linearisation, trial.sample.x
        predicted = here.jacobian.dot(x - point.sample.x)
        return predicted, self._problem.objective.residuals_at(x) - here.residuals - predicted

    def _correction(self, point: Point, step: Step, trial: Point, alpha: float) -> Array | None:
        for_rows = super()._correction(point, step, trial, alpha)
        if not np.isfinite(trial.value) or self._problem.is_sparse:
            return for_rows
        here, errors = self._curvature.linearisation, self._changes(point, trial)[1]
        bend = self._solver.response(self._scaled.own_gradient(here.gradient_change(errors)))
        if bend is None or not largest(bend) <= alpha * step.length:
            return for_rows
        return bend if for_rows is None else bend + for_rows

    def _expected_value(self, point: Point, trial: Point, fix: Array) -> float:
        if not np.isfinite(trial.value):
            return trial.value
        move = self._scaled.expand(trial.x + fix) - trial.sample.x
        residuals = self._problem.objective.residuals_at(trial.sample.x)
        cost = self._problem.squares.loss.cost(
            residuals + self._curvature.linearisation.jacobian.dot(move)
        )
        return trial.value + self._scaled.objective_factor * (cost - trial.sample.value)
