"""Profile intervals: the extremes of a function where the objective is within a limit.

Each end is one solve, in variables whose unit is a standard error. Values then test it: no other
point of the region may lie beyond it, and the function may have no pole on the way to it.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult
from scipy.special import chdtri

from .._compat import diagonal_array
from .._linalg.arrays import largest, row_maxima, unit_vector
from .._minimize import minimize
from .._problem.sample import Sample
from .._types import Array, Mask
from .._verdict.outcome import Ending
from .extrapolation import MAX_ERROR, MAX_SILENT_ERROR
from .outputs import Outputs
from .point import TOLERANCES, Point
from .stencil import Spread
from .surface import Surface
from .survey import NO_LIMIT, End, Survey

SLOPE_STEP = 1e-2  # of a standard error: the move over which a function's slope is differenced
MAX_FINITE_END = 1e6  # times the variables' units: a region that reaches so far has no end
MAX_STALLED_END = 1e4  # the same, if the solve fails there, as rounding may make it
MIN_ENDLESS_RISE = 3.0  # times the first guess of an end's distance: g's change that far out
MIN_POLE_HEIGHT = 1e6  # times the values of g around it
MIN_REMOTE_BOUND = 1.2  # times the quadratic model's reach: a bound that is unlikely to be met
FIRST_MOVE_SHARES = 0.5 ** np.arange(40)  # of the first move, until the objective is near its limit
MAX_OVERSHOOT = 4.0  # times the allowed rise, at a first point
LIMIT_TOLERANCE = 1e-3  # of that rise: an end with more to spare was stopped by something else
MIN_FREE_CHANGE = 1e-10  # of g's over a generic move: with less, the active limits hold it still
GENERIC_MOVE = 1e-2  # of the variables' units: the first move where no curvature suggests one
MAX_SOLVES = 4  # for one end
TEST_SHARES = 0.95, 0.6  # of the quadratic model's region: where points test an end
PATH_POINTS = 17  # at which g is searched for a pole
POLE_BISECTIONS = 40
POLE = "the function has a pole among the values that the data allow"

Function = Callable[[Array], float]


class Profile:
    """The greatest value of ``sign * g`` in the region where the objective is within its limit."""

    def __init__(
        self, point: Point, spread: Spread | None, g: Function, sign: float, level: float
    ) -> None:
        self._point, self._problem, self._x = point, point.problem, point.sample.x
        self._sign, self._rise = sign, chdtri(1, 1 - level) / 2
        self._moves = np.zeros((0, self._x.size)) if spread is None else spread.moves
        self._flats = () if spread is None else spread.flats
        self._noise = max(Surface(point).least_noise, 0.0 if spread is None else spread.noise)
        errors = np.linalg.norm(self._moves, axis=0)
        # Where a bound holds a variable, its price says how far it can go.
        priced = self._rise / np.abs(np.nan_to_num(point.bound_prices))
        others = np.minimum(point.scales, priced)
        self._is_free = errors > MIN_FREE_CHANGE * others
        if spread is not None:
            others = np.where(spread.is_undetermined, np.maximum(others, errors), others)
            self._is_free &= ~spread.is_undetermined
        self._units = np.where(self._is_free, errors, others)
        self._slack = self._problem.violations(point.sample.rows)
        self._slack += TOLERANCES.feasibility * row_maxima(point.sample.jacobian, self._units)
        self._farthest = self._x  # of the points in the region that the latest solve has met
        half_axes = (2 * self._rise) ** 0.5 * self._moves
        self._survey = Survey(g, sign, self._x, half_axes, self._problem.region.clip)
        self._g = self._survey.straightened
        self._centre = self._g(self._x)

    def end(self) -> End:
        """Return it as a value of g."""
        return self._survey.finished(self._end(), lambda x: self._admits(self._problem.probe(x)))

    def _end(self) -> End:
        # The rise is off by the noise of two values, and the end by half as much.
        error = 2 * self._noise / self._rise
        if error > MAX_ERROR:
            return np.nan, f"the noise of {self._noise:.1e} in the values hides it"
        start, found = self._first_point(), (np.nan, "no solve found it")
        unit = abs(self._g(start) - self._centre) or abs(self._centre) or 1.0
        rays = [way * flat / largest(flat / self._units) for flat in self._flats for way in (1, -1)]
        for far in (self._problem.region.clip(self._x + 2 * MAX_FINITE_END * ray) for ray in rays):
            if self._is_endless(far, unit) and self._admits(self._problem.probe(far)):
                return self._sign * np.inf, NO_LIMIT
        mixed = self._is_free & (self._gaps(self._x) > MIN_REMOTE_BOUND * (2 * self._rise) ** 0.5)
        for _ in range(MAX_SOLVES):
            result = self._solve(start, unit, mixed)
            end = self._problem.region.clip(result.x)
            if self._has_pole(end, unit):
                return self._sign * np.inf, POLE
            if (is_hit := mixed & (self._gaps(result.x) < LIMIT_TOLERANCE)).any():
                mixed = mixed & ~is_hit
            elif self._runs_off(result, unit):
                return self._sign * np.inf, NO_LIMIT
            elif not (result.success and self._is_within(result, error)):
                found = (
                    np.nan,
                    f"its solve failed. {'' if result.success else result.message}".rstrip(),
                )
                if not (mixed.any() or result.is_inside):
                    break
                start, mixed = end if result.is_inside else self._farthest, np.zeros_like(mixed)
            elif (beyond := self._point_beyond(self._g(end), unit, error)) is not None:
                start = beyond
            else:
                return self._g(end), self._doubt(result, error)
        return found

    def _admits(self, sample: Sample) -> bool:
        is_feasible = (self._problem.violations(sample.rows) <= self._slack).all()
        return bool(is_feasible and sample.value <= self._point.sample.value + self._rise)

    def _distance(self, x: Array) -> float:
        return largest((x - self._x) / self._units)

    def _gaps(self, x: Array) -> Array:
        """Return how far inside its bounds each variable is, in its unit."""
        return np.minimum(x - self._problem.lower, self._problem.upper - x) / self._units

    def _solve(self, start: Array, unit: float, mixed: Mask) -> OptimizeResult:
        """Return the solve, with x and the bounds' prices in the caller's variables.

        The `mixed` variables are made uncorrelated with all others, and lose their bounds.
        """
        problem, x, outputs = self._problem, self._x, Outputs(self._problem)
        basis, clip, self._farthest = self._basis(mixed), problem.region.clip, x
        shift = unit_vector(1 + problem.row_lower.size, 0) * self._point.sample.value

        def placed(z: Array) -> Array:
            return clip(x + basis @ z)

        def jacobian(z: Array) -> Any:
            return outputs.jacobian(placed(z)) @ basis

        def rises(z: Array) -> Array:
            sample = outputs.sample(placed(z))
            if self._distance(sample.x) > self._distance(self._farthest) and self._admits(sample):
                self._farthest = sample.x
            return sample.outputs - shift

        def stop_if_endless(_: Array) -> None:
            if self._is_endless(self._farthest, unit):
                raise StopIteration

        within = NonlinearConstraint(
            rises,
            np.append(-np.inf, problem.row_lower),
            np.append(self._rise, problem.row_upper),
            jacobian if problem.is_sparse or Surface(self._point).has_gradient else "2-point",
        )
        box = Bounds(
            np.where(mixed, -np.inf, (problem.lower - x) / self._units),
            np.where(mixed, np.inf, (problem.upper - x) / self._units),
        )
        first = np.linalg.solve(basis, start - x) if mixed.any() else (start - x) / self._units
        # Far from zero a variable's magnitude is its scale, but near it 1 must be.
        first = np.where(np.abs(first) < SLOPE_STEP, 0.0, first).clip(box.lb, box.ub)
        result = minimize(
            lambda z: -self._sign * (self._g(placed(z)) - self._centre) / unit,
            first, bounds=box, constraints=within, callback=stop_if_endless,
        )  # fmt: skip
        result.is_inside = result.success or result.maxcv <= LIMIT_TOLERANCE * self._rise
        result.x = x + basis @ result.x
        return result

    def _basis(self, mixed: Mask) -> Any:
        """Return the matrix that takes the solve's variables to a move of x."""
        if not mixed.any():
            return diagonal_array(self._units).tocsr()
        plain = (self._is_free & ~mixed).nonzero()[0]
        order = np.append(plain, mixed.nonzero()[0])
        # Limits make the covariance singular, and the solve must be able to move across them.
        is_tied = len(self._moves) < order.size or self._point.space.rows.any()
        ridge = np.eye(order.size) * (1.0 if is_tied else MIN_FREE_CHANGE)
        factor = qr(np.vstack([(self._moves / self._units)[:, order], ridge]), mode="economic")[1].T
        count = plain.size
        factor[count:, :count] = np.linalg.solve(
            factor[:count, :count].T, factor[count:, :count].T
        ).T
        basis = np.eye(self._x.size)
        basis[np.ix_(order[count:], order)] = factor[count:]
        return self._units[:, None] * basis

    def _first_point(self) -> Array:
        """Return the end of the quadratic model's interval, or a nearer point if it is too high."""
        g, x, clip = self._g, self._x, self._problem.region.clip
        move = GENERIC_MOVE * self._units * np.sin(1.0 + np.arange(x.size))
        change = g(clip(x + move)) - g(clip(x - move))
        move = move * np.sign(self._sign * change or 1.0) / GENERIC_MOVE
        steps = SLOPE_STEP * self._moves
        slopes = np.array([g(clip(x + step)) - g(clip(x - step)) for step in steps])
        if (length := np.linalg.norm(slopes)) > MIN_FREE_CHANGE * abs(change):
            move = self._sign * (2 * self._rise) ** 0.5 * slopes.dot(self._moves) / length
        most = self._point.sample.value + MAX_OVERSHOOT * self._rise
        for share in FIRST_MOVE_SHARES:
            start = clip(x + share * move)
            is_ahead = 0 <= self._sign * (g(start) - self._centre) < np.inf
            if is_ahead and self._problem.probe(start).value <= most:
                return start
        return x

    def _runs_off(self, result: OptimizeResult, unit: float) -> bool:
        """Return whether a solve has left for good, with g still growing."""
        is_unbounded = result.status == Ending.UNBOUNDED and result.is_inside
        if is_unbounded or self._is_endless(self._farthest, unit):
            return True
        far = self._problem.region.clip(result.x) if result.is_inside else self._farthest
        is_stopped = result.success and abs(result.constr[0][0] / self._rise - 1) < MAX_ERROR
        return self._is_endless(far, unit, MAX_FINITE_END if is_stopped else MAX_STALLED_END)

    def _is_endless(self, far: Array, unit: float, reach: float = MAX_FINITE_END) -> bool:
        """Return whether a point is beyond this reach, with g still growing."""
        if not self._distance(far) > reach:
            return False
        values = [self._g(x) for x in (far, self._problem.region.clip(2 * far - self._x))]
        rise, growth = self._sign * np.diff([self._centre, *values])
        return bool(rise > MIN_ENDLESS_RISE * unit and growth > LIMIT_TOLERANCE * unit)

    def _is_within(self, result: OptimizeResult, error: float) -> bool:
        """Return whether an end keeps the limit. Far out, a solve's own tolerance may be wider."""
        return bool(result.constr[0][0] <= (1 + LIMIT_TOLERANCE + 4 * error) * self._rise)

    def _has_pole(self, end: Array, unit: float) -> bool:
        """Return whether g grows without limit at a point of the region on the way to an end."""
        shares = np.linspace(0.0, 1.0, PATH_POINTS)

        def at(share: float) -> Array:
            return self._problem.region.clip(self._x + share * (end - self._x))

        values = np.array([self._g(at(share)) for share in shares]) - self._centre
        # The greatest magnitude lies beside a pole, and closing in on it raises that without end.
        best = int(np.nan_to_num(np.abs(values), posinf=np.inf).argmax())
        share, height, width = shares[best], abs(values[best]), shares[1]
        typical = max(unit, float(np.nanmedian(np.abs(values))))
        for _ in range(POLE_BISECTIONS):
            width /= 2
            for near in np.clip([share - width, share + width], 0.0, 1.0):
                if (found := abs(self._g(at(near)) - self._centre)) > height:
                    share, height = near, found
        rise = self._problem.probe(at(share)).value - self._point.sample.value
        is_spike = height > MIN_POLE_HEIGHT * max(typical, np.sort(np.abs(values))[-2])
        return bool(is_spike and rise <= (1 + LIMIT_TOLERANCE) * self._rise)

    def _point_beyond(self, end: float, unit: float, error: float) -> Array | None:
        """Return a point of the region at which g passes an end, if a test finds one."""
        margin = max(MAX_SILENT_ERROR, error) * unit
        beyond = (x for x in self._test_points() if self._sign * (self._g(x) - end) > margin)
        return next((x for x in beyond if self._admits(self._problem.probe(x))), None)

    def _test_points(self) -> Iterator[Array]:
        yield self._x
        yield from self._survey.inner_points()
        for share in TEST_SHARES:
            for move in share * (2 * self._rise) ** 0.5 * np.vstack([self._moves, -self._moves]):
                yield self._problem.region.clip(self._x + move)

    def _doubt(self, result: OptimizeResult, error: float) -> str:
        space, jacobian = self._point.space, self._point.sample.jacobian
        rows = np.abs(result.v[0][1:]) * row_maxima(jacobian, self._units)
        new_prices = np.append(rows * ~space.rows, result.v[-1] * ~space.held)
        is_short = result.constr[0][0] < (1 - LIMIT_TOLERANCE - 4 * error) * self._rise
        is_priced = largest(np.append(rows, result.v[-1])) > LIMIT_TOLERANCE
        if (is_short and is_priced) or largest(new_prices) > LIMIT_TOLERANCE:
            return "a bound or a constraint sets it, and not the data alone"
        if error > MAX_SILENT_ERROR:
            return f"the noise of {self._noise:.1e} in the values may move it by {error:.1%}"
        return ""
