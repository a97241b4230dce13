"""Rules for the parameters that more than one method has."""

from .._linalg.arrays import dot, largest
from .._step.model import Step
from .._step.scaling import GRADIENT_NORM, Point, ScaledProblem
from .._types import Array

ENOUGH_CUT = 0.1  # of the violation, which a step should remove from the linearised rows
LEAST_DELTA = 1e-12  # keeps dependent rows solvable
ORDINARY = 100.0  # the size of a multiplier
MOST_DUAL_RADIUS = 1e12
DUAL_RADIUS_GROWTH = 10.0
FIRST_MU, WARM_MU, LEAST_MU = 0.1, 1e-12, 1e-15
MU_TRIGGER = 10.0  # mu falls once the KKT error is within this factor of it
FEW = 10  # variables: with more, a sum over them says less about each
MANY_ROWS = 1000  # beyond it, what each row may miss by must fall, or their misses add up
MU_CUT, MU_POWER = 0.2, 2.0


def least_delta(multipliers: Array) -> float:
    """Return the least delta. It falls as multipliers grow, since their rows' gradients vanish."""
    size = largest(multipliers) / ORDINARY
    return LEAST_DELTA if size <= 1 else LEAST_DELTA / min(size, 1e5) ** 2


def moved(start: Array, end: Array, alpha: float) -> Array:
    """Return the multipliers after step length `alpha`."""
    return end if alpha == 1 else start + alpha * (end - start)


class Steering:
    """Decides whether a steeper penalty would make the step more feasible.

    After Byrd, Nocedal and Waltz (2008), *Steering exact penalty methods*.
    """

    def __init__(self, problem: ScaledProblem) -> None:
        self._problem = problem
        self._point: Point | None = None
        self._last_cut = 0.0

    def wants_more(self, point: Point, step: Step) -> bool:
        """Return True if a short step leaves the rows broken, unless the last raise was idle."""
        if step.length > point.size or point.violation < 1e-9:
            return False
        left = self._problem.violations(step.rows)
        cut = point.violation - dot(left, left) ** 0.5
        if cut >= ENOUGH_CUT * point.violation:
            return False
        is_first, last = point is not self._point, self._last_cut
        self._point, self._last_cut = point, cut
        return is_first or cut - last > 0.5 * abs(last) + 1e-6 * point.violation


class DualRadius:
    """A trust radius for the multipliers: delta is the violation over how far they may move.

    So delta vanishes with the violation, as in stabilised SQP, and rows that cannot be met
    produce bounded multipliers.
    """

    def __init__(self, problem: ScaledProblem, limit: float) -> None:
        self.limit = limit * max(1.0, problem.floor.size / MANY_ROWS)
        self._problem, self._steering = problem, Steering(problem)

    def delta(self, point: Point, multipliers: Array) -> float:
        return max(
            largest(self._problem.violations(point.rows)) / self.limit, least_delta(multipliers)
        )

    def steer(self, point: Point, step: Step) -> bool:
        """Raise the limit if it holds the step back from feasibility. Return whether it rose."""
        if self.limit < MOST_DUAL_RADIUS and self._steering.wants_more(point, step):
            self.limit *= DUAL_RADIUS_GROWTH
            return True
        return False


class Smoothing:
    """The parameter mu, which falls superlinearly as its subproblems are solved.

    After Wächter and Biegler (2006), *On the implementation of an interior-point filter
    line-search algorithm for large-scale nonlinear programming*.
    """

    def __init__(self, warm: bool) -> None:
        self.mu, self._is_fresh = WARM_MU if warm else FIRST_MU, not warm

    def at(self, point: Point) -> float:
        """Return mu, which starts lower where many variables have a gentle slope."""
        if self._is_fresh:
            self._is_fresh = False
            self.mu *= min(1.0, max(point.slope / GRADIENT_NORM, FEW / point.x.size))
        return self.mu

    def follow(self, point: Point, step: Step) -> bool:
        """Lower mu if the point already solves its subproblem. Return whether it fell."""
        violation = point.violation / (1 + point.rows.size) ** 0.5
        fall = abs(step.slope) / (1 + point.x.size / FEW)
        error = max(step.stationarity, violation, min(step.length, fall))
        scale = max(1.0, 1e-2 * largest(step.multipliers))
        return error <= MU_TRIGGER * self.mu * scale and self.lower(fully=False)

    def lower(self, fully: bool) -> bool:
        """Lower mu by a stage, or all the way. Return whether it fell."""
        earlier = self.mu
        self.mu = LEAST_MU if fully else max(min(MU_CUT * earlier, earlier**MU_POWER), LEAST_MU)
        return self.mu < earlier
