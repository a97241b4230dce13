"""The descent for nonsmooth problems, which takes over from any method at a kink.

It is a proximal bundle method on an exact penalty, with curvature from within each piece. Each
trial gives a subgradient, and so a cutting plane, or *cut*. A trial that fails still adds its cuts
to the model: a *null step*.
"""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import largest
from .._problem.probing.pieces import is_parabolic, on_one_piece, short_step, suspected_kinks
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.kinks.bundle import Bundle, Cuts, Tangent, margins_at, senses_of
from .._step.kinks.curvature import PieceCurvature
from .._step.kinks.cutting_planes import CutStep, CuttingPlanes
from .._step.scaling import GRADIENT_NORM, Point
from .._types import EPSILON, Array
from .._verdict.certificate import Certifier
from .._verdict.outcome import Ending, Outcome
from .._verdict.pieces import combined, subgradient_error
from .iteration import Iteration, Start, Stop
from .monitor import Monitor
from .progress import OUTGROWN

MOST_ENTRIES = 4_000_000  # of the dense model and the rows' gradients, beyond which a step crawls
MOST_NOISE = 1e-4  # relative: with more, differences cannot tell the pieces apart
SUFFICIENT = 0.05  # of the predicted reduction: what makes a trial a serious step
GOOD = 0.6  # of the same: what earns less damping
CUT_OFF = 0.3  # of the same: what a null step's cuts must take from it at the trial
HOPELESS = 1e3  # times the same: a rise after which a trial's cuts would be too far off
FAR_CUT = 10.0  # times the same: a larger linearisation error shows that the step is too long
BACKTRACK = 0.25  # the factor on a step length, which no interpolation could choose across a kink
TRIALS = 12  # step lengths in one search, and model solves for one step
IDLE_TANGENTS = 10  # in one search that cut nothing off
IDLE_DIFFERENCED = 3  # the same for differences, whose error near a kink no shorter step removes
SHORTEN = 2.0  # the factor on the damping after a poor step
UNDAMP = 3.3  # its divisor after a good one
WEIGHT_MARGIN = 1.5  # of the penalty parameter over the multipliers
FIRST_DUAL_RADIUS = 1e3  # the first limit on a change of the multipliers, as in `DualRadius`
MOST_DUAL_RADIUS = 1e7  # the last, beyond which the rows count as in conflict
ENOUGH_CUT = 0.1  # of the violation, which a step should remove from the model
LONGEST = 10.0  # times the variables' scales: a longer step is damped
PATIENCE = 40  # solves in which the predicted reduction must halve
PATIENCE_PER_VARIABLE = 6  # more, since each variable may need cuts of its own
CRAWL = 3  # times as many steps, after which a fresh start is more promising
TRIALS_PER_STEP = 2  # that show no kink, and count as a smooth step: a sharp bend needs cuts too
WORTH_MEASURING = 10.0  # times the tolerance: a larger predicted reduction will not pass
EASINGS = 1.0, 0.1, 0.01  # of the curvature, in the last search for a combination of cuts
NEARLY_FEASIBLE = 1e-4  # a scaled violation from which a stall is projected onto the rows
PROJECTIONS = 4  # at most, since each may break another piece
STALL_MARGIN = 10.0  # times the errors allowed in a subgradient and its gap, once no trial is lower


def can_use_cuts(problem: Problem) -> bool:
    """Return whether a problem is small enough for cuts, and its slopes exact enough."""
    if problem.gradient_precision > MOST_NOISE:
        return False
    variables = problem.lower.size
    return variables * (variables + problem.row_lower.size) <= MOST_ENTRIES


class BundleDescent(Iteration):
    """Minimises among cuts until a combination of them satisfies the KKT conditions."""

    def __init__(
        self, start: Start, certifier: Certifier, monitor: Monitor, method: str,
        smooth_steps: float = np.inf, may_move: bool = True,
    ) -> None:  # fmt: skip
        """It stops once `smooth_steps` in a row need no cuts. Unless it `may_move`, x stays put."""
        sample, self.problem, self._solves = replace(start.sample), certifier.problem, 0
        self._smooth_steps, self._may_move, self._is_sure = smooth_steps, may_move, True
        if self.problem.differences:
            step = short_step(self.problem, sample)
            self.problem.estimates = replace(
                self.problem.estimates, short_step=step, is_central=False
            )
        near = self._on_one_piece(sample, is_on_kink=True) if self.problem.differences else None
        if near is not None:
            sample.gradient, sample.jacobian = near.gradient, near.jacobian
        super().__init__(replace(start, sample=sample), certifier, monitor, method)
        scaled, hessian = self.scaled, None if start.warm is None else start.warm.hessian
        self._bundle = Bundle(Tangent.at(scaled.attach(scaled.point(near or sample))))
        inherited = None if hessian is None else scaled.own_hessian(hessian)
        is_differenced = bool(self.problem.differences)
        self._curvature = PieceCurvature(self.point.x.size, inherited, is_differenced)
        self._dual_radius, self._weights = FIRST_DUAL_RADIUS, np.zeros(scaled.floor.size)
        self._most_violation, self._parabolic_trials = max(1.0, 2 * self.point.violation), 0

    def run(self) -> tuple[Stop | None, Outcome]:
        try:
            return self._iterate()
        finally:
            self.problem.estimates = replace(self.problem.estimates, short_step=None)

    def _iterate(self) -> tuple[Stop | None, Outcome]:
        patience = PATIENCE + PATIENCE_PER_VARIABLE * self.point.x.size
        least, deadline, mark, smooth = np.inf, patience, self.point, 0
        outside, since = np.inf, 0  # the violation that is to be halved, and from when
        while (step := self._propose()) is not None:
            if not self._is_sure and self.problem.estimates.noise is None:
                # Noisy gradients combine to anything, so the noise must be measured first.
                return Stop.IN_DOUBT, self.outcome(Ending.STALLED)
            if (candidate := self._candidate(step)) is not None:
                return Stop.CONVERGED, candidate
            if (ending := self.monitor.exhausted()) is not None:
                return None, self.outcome(ending)
            predicted = self._predicted_reduction(step)
            if (
                predicted < least / 2
                or self._merit(mark) - self._merit(self.point) > 10 * predicted
            ):
                least, deadline, mark = predicted, self._solves + patience, self.point
            if not NEARLY_FEASIBLE < self.point.violation > outside / 2:
                outside, since = self.point.violation, self._solves
            is_idle = self._solves > min(deadline, since + patience)
            found = None if is_idle else self._search(step, predicted, self._may_move)
            if found is None:
                break
            smooth = 0 if found is self.point or step.is_among_pieces else smooth + 1
            if found is not self.point:
                self._move_to(found, step.multipliers)
                if (ending := self._ending_after_a_step()) is not None:
                    return None, self.outcome(ending)
                if max(found.slope, found.size) > OUTGROWN or self.steps >= CRAWL * patience:
                    return Stop.OUTGROWN, self.outcome(Ending.STALLED)
            if max(smooth, self._parabolic_trials / TRIALS_PER_STEP) >= self._smooth_steps:
                return Stop.SMOOTH, self.outcome(Ending.STALLED)
        if step is not None and not step.is_among_pieces and self._smooth_steps < np.inf:
            return Stop.SMOOTH, self.outcome(Ending.STALLED)
        if step is None or self.point.violation > NEARLY_FEASIBLE:
            return self._stall(), self.outcome(Ending.STALLED)
        outcome = self._best_combination(self._projected(step) if self._may_move else step)
        is_within = outcome.measured.are_within(self.certifier.tolerances)
        return Stop.CONVERGED if is_within else Stop.STALLED, outcome

    def _best_combination(self, step: CutStep) -> Outcome:
        """Measure a stall by the cuts that hold its step, or by those that hold a longer one.

        Failed trials leave the step damped, and its residual then reflects only that damping.
        """
        outcome = self._combination(step, is_stalled=True)
        for easing in EASINGS:
            if outcome.measured.are_within(self.certifier.tolerances):
                break
            self._curvature.release(easing)
            if (longer := self._propose()) is not None:
                other = self._combination(longer, is_stalled=True)
                outcome = min(outcome, other, key=lambda each: each.measured.worst)
        return outcome

    def _projected(self, step: CutStep) -> CutStep:
        """Move inside, by aiming as far within the rows as the point is outside. Return its step.

        Differences cannot tell which piece is broken, where many meet within their own step.
        """
        for _ in range(PROJECTIONS):
            inward = self._minimise(
                self.scaled.violations(self.point.rows) * (self.scaled.floor == 0)
            )
            if inward is None or not self.point.violation:
                break
            trial = self.scaled.evaluate(self.point.x + inward.direction)
            if not (trial.sample.is_defined and trial.violation < self.point.violation):
                break
            own = self.point.sample
            trial.sample.gradient, trial.sample.jacobian = own.gradient, own.jacobian
            self._move_to(self.scaled.attach(trial), inward.multipliers)
            step = self._propose() or step
        return step

    def _propose(self) -> CutStep | None:
        """Return the step, with the rows as hard as bounded multipliers allow."""
        point, tangents = self.point, self._bundle.tangents
        senses, cuts = self._cuts()
        self._model = CuttingPlanes(self.scaled, point, tangents[0].normals, cuts, senses)
        self._delta, step, self._solves = 0.0, None, self._solves + 1
        for _ in range(TRIALS):
            step = self._minimise(0.0 * point.rows)
            change = np.inf if step is None else largest(step.multipliers - self.multipliers)
            if not self._delta and point.violation and change > self._dual_radius:
                self._delta = point.violation / self._dual_radius
            elif step is None or largest(step.direction) > LONGEST * point.size:
                self._curvature.shorten(step, SHORTEN**2)
            elif self._delta and self._leaves_violation(step):
                self._dual_radius, self._delta = 10 * self._dual_radius, self._delta / 10
            else:
                break
        if step is not None:
            self._bundle.note_use(step.held.tangents)
            wanted = WEIGHT_MARGIN * np.abs(step.multipliers)
            self._weights = np.maximum(wanted, (self._weights + wanted) / 2)  # Powell's rule
        return step

    def _cuts(self) -> tuple[Array, Cuts]:
        """Return the margins' senses, and their cuts."""
        senses = senses_of(self.scaled)
        return senses, self._bundle.cuts(self.point, senses)

    def _minimise(self, shift: Array) -> CutStep | None:
        return self._model.minimise(self._curvature.hessian, self._delta, shift)

    def _leaves_violation(self, step: CutStep) -> bool:
        """Return whether a steeper penalty is due, and still allowed."""
        left = float(np.linalg.norm(self.scaled.violations(step.rows)))
        is_short = left > (1 - ENOUGH_CUT) * self.point.violation
        return is_short and self._dual_radius < MOST_DUAL_RADIUS

    def _penalty(self, rows: Array) -> float:
        return float(self._weights.dot(np.abs(self.scaled.violations(rows))))

    def _merit(self, point: Point) -> float:
        return point.value + self._penalty(point.rows)

    def _predicted_reduction(self, step: CutStep) -> float:
        return step.fall + self._penalty(self.point.rows) - self._penalty(step.rows)

    def _search(self, step: CutStep, predicted: float, may_move: bool) -> Point | None:
        """Return a better point; or the current one after a null step; or None if neither works."""
        point, start = self.point, self._merit(self.point)
        terms = abs(point.value) + point.slope * point.size + self._weights.sum()
        rounding, idle = 10 * EPSILON * terms, 0
        most_idle = IDLE_DIFFERENCED if self.problem.differences else IDLE_TANGENTS
        for alpha in BACKTRACK ** np.arange(TRIALS if predicted > -rounding else 0):
            trial = self.scaled.evaluate(point.x + alpha * step.direction)
            wanted = start - SUFFICIENT * alpha * predicted + rounding
            if alpha == 1 and not self._merit(trial) <= wanted:
                trial = self._corrected(step, trial, wanted)
            merit = self._merit(trial)
            if not (
                trial.sample.is_defined and merit < start + HOPELESS * max(predicted, point.slope)
            ):
                continue
            is_better = merit <= wanted and trial.violation <= self._most_violation
            if not self._add_tangent(trial, step, is_better, is_better and may_move):
                continue
            if is_better and not may_move:  # its cuts may still show that little more is to gain
                return (
                    point if start - merit < WORTH_MEASURING * self._allowed_reduction() else None
                )
            if is_better:
                if alpha < 1:
                    self._curvature.shorten(step, SHORTEN)
                elif start - merit > GOOD * predicted:
                    self._curvature.undamp(UNDAMP)
                return trial
            if self._cuts_off(step, alpha, predicted):
                return point
            if (idle := idle + 1) >= most_idle:
                break
        return None

    def _corrected(self, step: CutStep, trial: Point, wanted: float) -> Point:
        """Return the trial moved back onto its curved rows, if that promises to pass, and does."""
        errors = trial.rows - step.rows
        held, margins = step.held, 1 + errors.size
        weights = np.bincount(held.owners, step.weights * held.strengths(margins), margins)[1:]
        expected = trial.value - (weights * step.multipliers).dot(errors) + self._penalty(step.rows)
        if not (expected <= wanted and (again := self._minimise(errors))):
            return trial
        if largest(again.direction - step.direction) > largest(step.direction):
            return trial
        other = self.scaled.evaluate(self.point.x + again.direction)
        return other if self._merit(other) <= wanted else trial

    def _add_tangent(self, trial: Point, step: CutStep, is_better: bool, is_current: bool) -> bool:
        """Give a trial its derivatives, and learn from them. Return False if it has none."""
        scaled, tangents = self.scaled, self._bundle.tangents
        # A step that went as its cuts foretold has ended where they meet.
        is_on_kink = is_better and step.is_among_pieces
        near = self._on_one_piece(trial.sample, is_on_kink)
        if near is None:
            return False
        trial.sample.gradient, trial.sample.jacobian = near.gradient, near.jacobian
        scaled.attach(trial)
        tangent = Tangent.at(trial if near is trial.sample else scaled.attach(scaled.point(near)))
        if kinks := suspected_kinks(self.problem, tangents[0].point.sample, near):
            self.problem.estimates = self.problem.estimates.with_kinks(kinks)
        is_smooth = is_parabolic(self.problem, tangents[0].point.sample, near)
        self._parabolic_trials = self._parabolic_trials + 1 if is_smooth else 0
        self._curvature.update(self._bundle, tangent, step, senses_of(scaled) != 0)
        self._bundle.add(tangent, is_current)
        return True

    def _on_one_piece(self, sample: Sample, is_on_kink: bool) -> Sample | None:
        near, is_sure = on_one_piece(self.problem, sample, 2 * self._solves, is_on_kink)
        self._is_sure &= is_sure
        return near

    def _cuts_off(self, step: CutStep, alpha: float, predicted: float) -> bool:
        """Return whether the newest cuts take enough of the predicted reduction from this trial."""
        (senses, cuts), margins = self._cuts(), margins_at(self.point)
        cuts = cuts[(cuts.tangents == len(self._bundle.tangents) - 1).nonzero()[0]]
        model = margins + alpha * (np.append(margins[0] + step.fall, step.rows) - margins)
        sense = senses[cuts.owners]
        ends = sense * margins[cuts.owners] + cuts.gaps + alpha * cuts.normals.dot(step.direction)
        model[cuts.owners] = sense * np.minimum(ends, sense * model[cuts.owners])
        left = self._merit(self.point) + model[0] - self._penalty(model[1:])
        if left > (1 - CUT_OFF) * alpha * predicted:
            return False
        if (
            alpha < 1
            or np.append(1.0, self._weights)[cuts.owners].dot(cuts.gaps) > FAR_CUT * predicted
        ):
            self._curvature.shorten(step, SHORTEN)
        return True

    def _allowed_reduction(self) -> float:
        """Return about the reduction that the tolerance leaves."""
        least_scale = min(GRADIENT_NORM, self.scaled.objective_factor)
        return self.certifier.tolerances.optimality * max(
            self.point.slope * self.point.size, least_scale
        )

    def _candidate(self, step: CutStep) -> Outcome | None:
        """Return the outcome if the combination of cuts that holds the step is within tolerance."""
        if abs(self._predicted_reduction(step)) > WORTH_MEASURING * self._allowed_reduction():
            return None
        outcome, tolerances = self._combination(step), self.certifier.tolerances
        if outcome.measured.are_within(tolerances):
            return outcome
        residuals = outcome.measured
        if residuals.complementarity <= tolerances.optimality < residuals.stationarity:
            self._curvature.ease()
        return None

    def _combination(self, step: CutStep, is_stalled: bool = False) -> Outcome:
        margin = STALL_MARGIN if is_stalled else 1.0
        error = subgradient_error(self.problem) * margin
        sample, kink = combined(
            self.scaled, self.point.sample, self._bundle.tangents, step, error, margin
        )
        multipliers = self.scaled.user_multipliers(step.multipliers)
        outcome = Outcome(
            Ending.STALLED, sample, multipliers, self.method, None, self._estimate(), kink
        )
        return self.certifier.measured(outcome)

    def _estimate(self) -> Array:
        return self.scaled.user_hessian(self._curvature.estimate)
