"""Rules for the parameters that more than one method has."""

from .._engine.model import Step
from .._engine.scaling import Point, ScaledProblem
from .._linalg.arrays import largest

ENOUGH_CUT = 0.1  # of the violation, which a step should remove from the linearised rows
LONG = 1.0
FIRST_MU = 0.1
WARM_MU = 1e-6
LEAST_MU = 1e-15
MU_TRIGGER = 10.0
MU_CUT = 0.2
MU_POWER = 1.5


class Steering:
    """Decides whether a steeper penalty would make the step more feasible.

    After Byrd, Nocedal and Waltz (2008), *Steering exact penalty methods*.
    """

    def __init__(self, problem: ScaledProblem) -> None:
        self._problem = problem
        self._last_cut: float | None = None

    def reset(self) -> None:
        self._last_cut = None

    def wants_more(self, point: Point, step: Step) -> bool:
        """Return True if the step leaves the rows broken, unless the last raise did not help."""
        left = self._problem.violations(step.rows)
        cut = point.violation - float(left.dot(left)) ** 0.5
        if cut >= ENOUGH_CUT * point.violation - 1e-9 or step.length > LONG * point.size:
            return False
        last, self._last_cut = self._last_cut, cut
        return last is None or cut - last > 0.5 * abs(last) + 1e-6 * point.violation


class Smoothing:
    """The barrier parameter mu, which falls superlinearly as its subproblems are solved.

    This is the rule of Wächter and Biegler (2006).
    """

    def __init__(self, warm: bool) -> None:
        self.mu = WARM_MU if warm else FIRST_MU

    def follow(self, point: Point, step: Step) -> bool:
        """Lower mu to suit the KKT error at the point. Return whether it fell."""
        error = max(step.stationarity, point.violation / (1 + point.rows.size) ** 0.5, min(step.length, abs(step.slope)))
        error /= max(1.0, 1e-2 * largest(step.multipliers))
        earlier = self.mu
        if error <= MU_TRIGGER * self.mu:
            self.lower(fully=False)
        return self.mu < earlier

    def lower(self, fully: bool) -> bool:
        """Lower mu by a stage, or all the way. Return whether it fell."""
        earlier = self.mu
        self.mu = LEAST_MU if fully else max(min(MU_CUT * earlier, earlier**MU_POWER), LEAST_MU)
        return self.mu < earlier
