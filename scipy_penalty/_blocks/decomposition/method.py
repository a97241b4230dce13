"""The P-P-Dual method: maximise over multipliers the minimum over w of the blocks' minima.

It is from Paredes (1991), *Sobre um Método de Decomposição baseado em Penalização Lagrangeana*.
Unlike ADMM, it minimises over x and the copies w together before each update of the multipliers,
and so needs no convexity. `block_solve` is level 1 and `coordination` takes the steps of level 2.
This module runs that level's loop, and level 3 around it.
"""

from dataclasses import replace

import numpy as np

from ..._engine.monitor import Monitor
from ..._linalg.arrays import largest
from ..._problem.points import differentiated, nearby_move, off_the_bounds
from ..._problem.probing.roughness import with_noise
from ..._problem.probing.scales import with_measured_scales
from ..._types import TINY, Array
from ..._verdict.kkt import Tolerances
from ..._verdict.outcome import Ending, Outcome, WarmStart, undefined_start
from ..structure import Structure, pattern_of
from ..whole import BlockProblem
from .coordination import Model, Newton
from .lagrangian import SplitLagrangian, Sweep
from .referee import NAME, Referee
from .scales import PROBE, Survey

FIRST_ETA, ETA_DECAY = 0.5, 0.75  # the thesis's, for the rule that ends level 2
MINOR_STEPS = 25  # then the multipliers move all the same
TRIALS = 10  # rejected moves in a row, after which psi is taken to be at its noise
IDLE_STEPS = 3  # near its minimum, accepted moves that fail to halve psi's slope
NEAR_MINIMUM = 1e-5  # a slope of psi below which noise, not the active sets, may hold it up
FIRST_TOLERANCE, LEAST_TOLERANCE = 1e-3, 1e-11  # of the blocks' solves
BLOCK_SHARE = 1e-2  # of psi's slope, which the blocks' errors go straight into
LOOK_AHEAD = 10.0  # or of this many times the wanted slope, which the next step may well reach
NOISE_MARGIN = 2.0  # times the expected error of a gradient, below which nothing is chased
MARGIN_CUT = 0.03  # after each idle major iteration, since that error is only an estimate

FAST, SLOW = 0.02, 0.5  # factors by which a major iteration cuts the residual
CHEAP, COSTLY = 6, 30  # sweeps in a major iteration
PENALTY_GROWTH = 10.0  # and the factor by which it falls after a costly major iteration
MOST_PENALTY = 1e6  # beyond it, rounding in x shows in the multipliers
IDLE_MAJORS = 5  # that fail to halve the KKT error, once the penalty can do no more
ATTEMPTS = 3  # from x0, each with a larger first penalty
RUNAWAY = 1e15  # times the variables' size at the start


def _next_penalty(penalty: float, rate: float, sweeps: int) -> float:
    """Return the penalty after a major iteration that cut the residual by `rate`.

    A larger penalty speeds up level 3, but narrows the curved valleys that level 2 must follow.
    """
    if sweeps >= COSTLY:
        return penalty / PENALTY_GROWTH
    if rate > (FAST if sweeps <= CHEAP else SLOW):
        return min(PENALTY_GROWTH * penalty, MOST_PENALTY)
    return penalty


def runaway_message(outcome: Outcome, penalty: float) -> str | None:
    """Return the message for a solve that ran away: the cause may be the problem or the penalty."""
    if outcome.ending is not Ending.UNBOUNDED:
        return None
    x = outcome.sample.x
    index = np.abs(x).argmax()
    return (
        f"The problem looks unbounded: x[{index}] ran to {x[index]:.1e}, even from a first penalty "
        f"of {penalty * PENALTY_GROWTH ** (ATTEMPTS - 1):g}. Add the missing bound or constraint, "
        "or raise `initial_penalty` if the problem is not convex."
    )


class _Ended(Exception):
    """Leaves the loops of both levels."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class _SplitOutdated(Exception):
    """A coupling row has turned out to depend on a variable that its owner does not see."""


class Decomposition:
    """One solve by decomposition.

    Attributes
    ----------
    sweeps : int
        How often every block has been solved.
    """

    def __init__(
        self, problem: BlockProblem, structure: Structure, tolerances: Tolerances, monitor: Monitor
    ) -> None:
        self._problem, self._structure = problem, structure
        self._tolerances, self._monitor = tolerances, monitor
        self.sweeps = 0

    def solve(self, x0: Array, penalty: float, warm: WarmStart | None) -> Outcome:
        """Return a solution, or else the best point seen."""
        problem = self._problem
        multipliers = np.zeros(problem.row_lower.size) if warm is None else warm.multipliers
        start = differentiated(problem, x0) or differentiated(problem, off_the_bounds(problem, x0))
        if start is None:
            return undefined_start(problem, x0, NAME)
        # One penalty serves every variable, so their scales cannot wait for a stall.
        earlier, problem.estimates = problem.estimates, with_measured_scales(problem, start, start)
        if problem.estimates is not earlier:
            start = differentiated(problem, start.x) or start
        sizes = problem.scales(start.x)
        move = nearby_move(problem, start.x, PROBE * sizes)
        near = differentiated(problem, start.x + move) or start
        self._survey, self._far = Survey(problem, start, near), RUNAWAY * largest(sizes)
        self._referee = referee = Referee(problem, start, multipliers, self._tolerances)
        self._monitor.offer(problem, lambda: referee.failure(Ending.STALLED))
        first = referee.latest
        # Too small a penalty lets a nonconvex problem run away, or settle at an infeasible point.
        for attempt in range(ATTEMPTS):
            referee.latest = first
            ending = self._attempt(penalty * PENALTY_GROWTH**attempt)
            if ending not in (Ending.UNBOUNDED, Ending.INFEASIBLE):
                break
        return referee.latest if ending is None else referee.failure(ending)

    def _attempt(self, penalty: float) -> Ending | None:
        """Split the problem at the latest point and iterate, again when need be. None if solved."""
        while True:
            sample, multipliers = self._referee.latest.sample, self._referee.latest.multipliers
            scales = self._survey.scales(sample)
            self._lagrangian = SplitLagrangian(
                self._problem, self._structure, sample, multipliers, scales, penalty
            )
            self._tolerance, self._noise_margin = FIRST_TOLERANCE, NOISE_MARGIN
            try:
                return self._maximise_dual()
            except _Ended as ended:
                return ended.ending
            except _SplitOutdated:
                continue

    def _maximise_dual(self) -> Ending | None:
        """Level 3: update the multipliers, and the penalty when they converge too slowly."""
        problem, lagrangian, referee = self._problem, self._lagrangian, self._referee
        sweep, eta, least_error, idle = lagrangian.start, FIRST_ETA, np.inf, 0
        first_penalty = highest_penalty = lagrangian.penalty
        while True:
            last_residual, last_sweeps = sweep.residual, self.sweeps
            sweep, is_stuck = self._minimise_psi(sweep, eta)
            latest = referee.latest
            if self._monitor.record(latest.sample, latest.multipliers.copy, NAME):
                return Ending.CALLBACK
            if referee.is_solved():
                return None

            lagrangian.update_multipliers(sweep)
            rate = 0.0 if referee.is_coupled() else sweep.residual / (last_residual + TINY)
            cost = self.sweeps - last_sweeps
            penalty = _next_penalty(lagrangian.penalty, rate, cost)
            lagrangian.penalty = max(penalty, first_penalty)
            self._survey.note_curvatures(sweep.x, lagrangian.curvatures(sweep))
            self._rescale()
            eta *= ETA_DECAY

            has_hope = penalty > highest_penalty or latest.measured.worst < least_error / 2
            idle, highest_penalty = 0 if has_hope else idle + 1, max(highest_penalty, penalty)
            least_error = min(least_error, latest.measured.worst)
            self._noise_margin = NOISE_MARGIN * MARGIN_CUT**idle
            can_measure = problem.differences and not problem.estimates.is_central
            if can_measure and (
                is_stuck or idle or cost >= COSTLY or referee.is_within_tolerance()
            ):
                problem.estimates = replace(with_noise(problem, latest.sample), is_central=True)
                sweep, least_error = lagrangian.without_derivatives(sweep), np.inf
            elif (is_stuck or idle) and referee.is_solved(is_stalled=True):
                return None
            elif idle >= IDLE_MAJORS:
                return Ending.STALLED if referee.is_nearly_feasible() else Ending.INFEASIBLE

    def _minimise_psi(self, last: Sweep, eta: float) -> tuple[Sweep, bool]:
        """Level 2: return the sweep at the minimiser, and whether noise or kinks ended the search.

        It stops by the thesis's rule, which ties the slope to the residual and so keeps the rate
        of the exact method of multipliers. With the slope taken in ``w * sqrt(penalty)``, that
        rule is ``slope <= eta * min(1 / penalty, residual)``.
        """
        lagrangian, referee, newton = self._lagrangian, self._referee, Newton(last.w.size)
        sweep, least_slope, idle = self._sweep(last), np.inf, 0
        model = self._observe(sweep)
        for _ in range(MINOR_STEPS):
            if lagrangian.scales.are_outgrown(sweep.x):
                self._rescale()
                sweep, newton = self._sweep(sweep), Newton(sweep.w.size)
                model = self._observe(sweep)
            slope, root = model.slope, lagrangian.penalty**0.5
            wanted = eta * root * min(1 / lagrangian.penalty, sweep.residual)
            tolerance = BLOCK_SHARE * min(slope, LOOK_AHEAD * wanted)
            self._tolerance = min(max(tolerance, LEAST_TOLERANCE), FIRST_TOLERANCE)
            if referee.is_within_tolerance() or (slope < NEAR_MINIMUM and referee.is_stationary()):
                return sweep, False
            if slope <= max(wanted, model.slope_noise):
                return sweep, model.slope_noise > max(wanted, self._tolerances.optimality)
            if slope < least_slope / 2:
                least_slope, idle = slope, 0
            elif slope < NEAR_MINIMUM:
                idle += 1
            lower = self._lower_sweep(sweep, model, newton) if idle < IDLE_STEPS else None
            if lower is None:
                return sweep, True
            sweep, model = lower, self._observe(lower)
        return sweep, False

    def _lower_sweep(self, sweep: Sweep, model: Model, newton: Newton) -> Sweep | None:
        """Return the sweep after a move of w that lowers psi, if one can be found."""
        for _ in range(TRIALS):
            move = newton.move(model)
            trial = self._sweep(sweep, move)
            if newton.accepts(model, move, trial.model):
                return trial
        return None

    def _sweep(self, last: Sweep, move: Array | None = None) -> Sweep:
        if (ending := self._monitor.exhausted()) is not None:
            raise _Ended(ending)
        self.sweeps += 1
        return self._lagrangian.sweep(last, self._tolerance, self._noise_margin, move)

    def _observe(self, sweep: Sweep) -> Model:
        """Show a sweep to the referee. Return its model, unless the attempt cannot go on."""
        sample = differentiated(self._problem, sweep.x)
        if sample is None:
            raise _Ended(Ending.STALLED)
        self._referee.observe(sample, sweep.multipliers)
        if sweep.failure is Ending.UNBOUNDED or largest(sweep.x) > self._far:
            raise _Ended(Ending.UNBOUNDED)
        known = self._structure
        missed = pattern_of(sample.jacobian[self._problem.coupling_rows]) > known.pattern
        if missed.nnz:
            is_entangled = known.is_entangled | (np.diff(missed.indptr) > 0)
            self._structure = Structure(known.pattern + missed, is_entangled, known.is_linear)
            raise _SplitOutdated
        if sweep.model is None:
            is_infeasible = sweep.failure is Ending.INFEASIBLE
            raise _Ended(Ending.INFEASIBLE if is_infeasible else Ending.STALLED)
        return sweep.model

    def _rescale(self) -> None:
        sample = self._referee.latest.sample
        self._lagrangian.scales = self._survey.scales(sample, self._lagrangian.scales)
