"""One semi-infinite constraint in canonical form: checked, counted, and on the unit cube."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._compat import callers_context
from .._problem.evaluation.rules import CallRules
from .._types import EPSILON, Array
from .constraint import SemiInfiniteConstraint


class Family:
    """The rows ``lower <= g(x, t) <= upper``, one for each t in a box.

    A *point* is a t mapped to the unit cube, without the coordinates that the box fixes; k points
    make an array of shape (k, dimension). A *side* is 1 for the lower limit and -1 for the upper
    one. A *margin* is the distance to a side's limit, negative if it is broken.

    Attributes
    ----------
    index : int
        Its place among the caller's constraints.
    sides : list of float
        The sides that have a finite limit.
    nfev, njev : int
        At how many pairs (x, t) the function and its gradient have been evaluated.
    precision : float
        The relative rounding error of the function's dtype.
    """

    def __init__(
        self, constraint: SemiInfiniteConstraint, index: int, name: str, rules: CallRules
    ) -> None:
        self.index, self.name = index, name
        self.fun, self.jac = constraint.fun, constraint.jac
        self.vectorized = bool(constraint.vectorized)
        if not callable(self.fun):
            raise TypeError(f"The `fun` of `{self.name}` must be callable, got {self.fun!r}.")
        if not (self.jac is None or callable(self.jac)):
            raise TypeError(f"The `jac` of `{self.name}` must be callable, got {self.jac!r}.")
        self.lower, self.upper = _read_limits(constraint, self.name)
        limits = (1.0, self.lower), (-1.0, self.upper)
        self.sides = [side for side, limit in limits if np.isfinite(limit)]
        self._low, self._high = _read_box(constraint.t_bounds, self.name).T
        free = self._low < self._high
        self._free = np.flatnonzero(free) if free.any() else np.arange(1)
        self.dimension = self._free.size
        self.nfev = self.njev = self.caught = 0
        self._rules = rules
        self.precision = EPSILON
        # The solver silences floating-point warnings; the user's code keeps the caller's settings.
        self._run = callers_context()

    def to_box(self, points: Array) -> Array:
        """Return the t of each point, in shape (k, p). Faces map to faces exactly."""
        shares = points
        if self.dimension < self._low.size:
            shares = np.zeros((len(points), self._low.size))
            shares[:, self._free] = points
        shares = np.ascontiguousarray(shares.T)  # NumPy is slow along a short last axis
        low, high = self._low[:, None], self._high[:, None]
        return np.minimum(np.maximum(low * (1 - shares) + high * shares, low), high).T

    def from_box(self, t: Array) -> Array:
        """Return the points nearest to these t, of shape (k, p)."""
        if t.ndim != 2 or t.shape[1] != self._low.size:
            raise ValueError(
                f"`warm_start` has points of shape {t.shape} for `{self.name}`, whose box has "
                f"{self._low.size} dimensions."
            )
        widths = self._high - self._low
        return ((t - self._low) / (widths + (widths == 0))).clip(0, 1)[:, self._free]

    def values(self, x: Array, points: Array) -> Array:
        """Return g at each point, finite or not."""
        if not len(points):
            return np.zeros(0)
        self.nfev += len(points)
        values = self._call("fun", self.fun, x, self.to_box(points), ())
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:
            self.precision = float(np.finfo(values.dtype).eps)
        return values.astype(x.dtype)  # complex for a complex step

    def gradients(self, x: Array, points: Array) -> Array:
        """Return the user's gradient with respect to x at each point, in shape (k, n)."""
        assert self.jac is not None
        t = self.to_box(points)
        if self.vectorized and len(t) == x.size > 1:
            t = np.vstack([t, t[:1]])  # a square answer would not show which way round it is
        self.njev += len(t)
        return self._call("jac", self.jac, x, t, (x.size,))[: len(points)]

    def margins(self, values: Array, sides: Array | float) -> Array:
        """Return how far inside the limits on these sides the values are."""
        return sides * (values - np.where(np.greater(sides, 0), self.lower, self.upper))

    def defined_values(self, x: Array, points: Array) -> Array:
        """Return g at each point. It may be infinite only on a side that has no limit."""
        values = self.values(x, points)
        if not np.isfinite(values).all():
            allowed = np.isfinite(values) | (values == self.lower) | (values == self.upper)
            if not allowed.all():
                first = allowed.argmin()
                value = "NaN" if np.isnan(values[first]) else values[first]
                raise ValueError(
                    f"`{self.name}` is {value} at {self.place(points[first])} and x = {x}. It must "
                    "be defined on all of `t_bounds`; shrink the box, or limit x with `bounds`."
                )
        return values

    def place(self, point: Array) -> str:
        """Return how a message refers to a point."""
        return _shown(self.to_box(point[None])[0])

    def _call(
        self, kind: str, fun: Callable[..., Any], x: Array, t: Array, shape: tuple[int, ...]
    ) -> Any:
        """Return a user's function at each row of t, as an array of shape ``(k, *shape)``."""
        try:
            if self.vectorized:
                answers = self._run(fun, x.copy(), t.T.copy())
            else:
                answers = self._run(lambda: [np.array(fun(x.copy(), each)) for each in t.copy()])
        except self._rules.catch:
            if np.array_equal(x, self._rules.start):  # type: ignore[arg-type]
                raise
            self.caught += 1
            return np.full((len(t), *shape), np.nan)
        if self.vectorized:
            return self._read(kind, answers, x, t, (len(t), *shape))
        try:
            return self._read(kind, answers, x, t, (len(t), *shape))
        except ValueError:  # go through them one by one, to name the t at fault
            pairs = zip(answers, t[:, None], strict=True)
            return np.array([self._read(kind, one, x, at, shape) for one, at in pairs])

    def _read(self, kind: str, returned: Any, x: Array, t: Array, shape: tuple[int, ...]) -> Any:
        """Return an answer in the shape needed; axes of length one may come and go."""
        try:
            array = np.asarray(returned)
        except ValueError:
            array = np.asarray(None)
        found, needed = array.squeeze().shape, tuple(size for size in shape if size != 1)
        if array.dtype.kind not in ("fiuc" if x.dtype.kind == "c" else "fiu"):
            fault = f"must return real numbers, got {returned!r:.80}"
        elif found == needed:
            return array.reshape(shape)
        elif found == needed[::-1]:
            return array.squeeze().T
        else:
            fault = (
                f"must return {f'shape {shape}' if shape else 'a number'}, got shape {array.shape}"
            )
        where = _shown(t[0])
        if self.vectorized:
            where = f"t of shape {t.T.shape}, starting with {where}"
        raise ValueError(f"The `{kind}` of `{self.name}` {fault}, at {where}.")


def _shown(t: Array) -> str:
    return f"t = [{', '.join(f'{coordinate:.8g}' for coordinate in t)}]"


def _read_limits(constraint: SemiInfiniteConstraint, name: str) -> tuple[float, float]:
    try:
        lower, upper = (float(np.asarray(end).item()) for end in (constraint.lb, constraint.ub))
    except (TypeError, ValueError):
        raise ValueError(
            f"`lb` and `ub` of `{name}` must be numbers, with np.inf for no limit; got "
            f"{constraint.lb!r} and {constraint.ub!r}."
        ) from None
    if not (lower <= upper and lower < np.inf and upper > -np.inf):
        raise ValueError(f"No value lies between `lb` = {lower} and `ub` = {upper} in `{name}`.")
    return lower, upper


def _read_box(t_bounds: Any, name: str) -> Array:
    try:
        box = np.array(t_bounds, dtype=float)
    except (TypeError, ValueError):
        box = np.zeros(1)
    if not box.size:
        raise ValueError(f"The `t_bounds` of `{name}` is empty; t needs a (low, high) pair.")
    if box.ndim != 2 or box.shape[1] != 2:
        raise ValueError(
            f"The `t_bounds` of `{name}` must be a sequence of (low, high) pairs, such as "
            f"[(0, 1)]; got {t_bounds!r}."
        )
    for axis, (low, high) in enumerate(box):
        if not -np.inf < low <= high < np.inf:
            raise ValueError(
                f"The `t_bounds` of `{name}` give t[{axis}] the range ({low}, {high}); it must be "
                "finite, with low <= high."
            )
    return box
