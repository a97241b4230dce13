"""Sums, extremes and scans along an axis, and what is built on them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .array import TWINS, Traced, as_floats, depends_on_x, elementwise, lift, results, twin_of
from .tape import Untraceable, current
from .ufuncs import clip, greatest_of, where


def linear(shape: tuple[int, ...], places: Any, coefficients: Any, terms: Any) -> Traced:
    """Record sums: each term, times its coefficient, is added to the result at its flat place."""
    tape, size = current(), int(np.prod(shape, dtype=int))
    places, coefficients, terms = (
        a.flatten() for a in np.broadcast_arrays(places, coefficients, terms)
    )
    if (terms < 0).all():
        return lift(
            np.bincount(places, coefficients * tape.values[terms], size)
            .astype(float)
            .reshape(shape)
        )
    return Traced(results(tape.add("linear", size, (terms,), (places, coefficients)), shape))


def _reduction(reduce: Callable[[Traced], Traced]) -> Callable[..., Traced]:
    """Give NumPy's `axis` and `keepdims` to a reduction along the first axis."""

    def reduced(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Traced:
        at = lift(a).at
        axes = list(range(at.ndim)) if axis is None else [k % at.ndim for k in np.atleast_1d(axis)]
        moved = np.moveaxis(at, axes, range(len(axes)))
        count = int(np.prod(moved.shape[: len(axes)], dtype=int))
        found = reduce(Traced(moved.reshape(count, *moved.shape[len(axes) :])))
        return found.like(np.expand_dims(found.at, tuple(axes))) if keepdims else found

    return reduced


def _sum(rows: Traced) -> Traced:
    shape = rows.shape[1:]
    return linear(shape, results(0, shape), 1.0, rows.at)


def _folded(combine: Callable[[Any, Any], Traced], rows: Traced) -> Traced:
    """Combine the rows in pairs, so that the graph stays shallow."""
    while len(rows) > 1:
        half = len(rows) // 2
        rows = Traced(
            np.concatenate([combine(rows[:half], rows[half : 2 * half]).at, rows.at[2 * half :]])
        )
    return rows[0]


total = twin_of(np.sum)(_reduction(_sum))
product = twin_of(np.prod)(_reduction(functools.partial(_folded, np.multiply)))
largest = twin_of(np.max, np.amax)(_reduction(greatest_of))
smallest = twin_of(np.min, np.amin)(_reduction(lambda rows: -greatest_of(-rows)))
smooth_top = _reduction(functools.partial(_folded, functools.partial(elementwise, "fmax")))
mean = twin_of(np.mean)(_reduction(lambda rows: _sum(rows) / len(rows)))
twin_of(np.any)(_reduction(lambda rows: _sum(rows != 0) != 0))
all_of = twin_of(np.all)(_reduction(lambda rows: _sum(rows == 0) == 0))
twin_of(np.count_nonzero)(_reduction(lambda rows: _sum(rows != 0)))
twin_of(np.nansum)(_reduction(lambda rows: _sum(where(np.isnan(rows), 0.0, rows))))
twin_of(np.ptp)(_reduction(lambda rows: greatest_of(rows) + greatest_of(-rows)))
twin_of(np.allclose)(lambda *args, **keywords: bool(all_of(TWINS[np.isclose](*args, **keywords))))
twin_of(np.array_equal)(lambda a, b: np.shape(a) == np.shape(b) and bool(all_of(lift(a) == b)))


@twin_of(np.var)
def variance(
    a: Any, axis: Any = None, dtype: Any = None, ddof: float = 0, keepdims: bool = False
) -> Traced:
    squares = total(np.square(lift(a) - mean(a, axis, keepdims=True)), axis, keepdims=keepdims)
    return squares / (lift(a).size / squares.size - ddof)


@twin_of(np.std)
def deviation(*args: Any, **keywords: Any) -> Any:
    return np.sqrt(variance(*args, **keywords))


@twin_of(np.average)
def average(a: Any, axis: Any = None, weights: Any = None) -> Traced:
    if weights is None:
        return mean(a, axis)
    a, weights = lift(a), lift(weights)
    if weights.shape != a.shape:
        a, axis = Traced(np.moveaxis(a.at, axis, -1)), -1
    return total(a * weights, axis) / total(weights, axis)


def _scan(combine: Callable[[Any, Any], Any]) -> Callable[..., Traced]:
    """Return a running reduction in log n steps, by Hillis and Steele's scheme."""

    def scanned(a: Any, axis: Any = None, dtype: Any = None) -> Traced:
        at = lift(a).at
        rows, span = Traced((at.ravel() if axis is None else np.moveaxis(at, axis, 0)).copy()), 1
        while span < len(rows):
            rows[span:], span = combine(rows[:-span], rows[span:]), 2 * span
        return rows if axis is None else Traced(np.moveaxis(rows.at, 0, axis))

    return scanned


cumulative_sum = twin_of(np.cumsum)(_scan(np.add))
twin_of(np.cumprod)(_scan(np.multiply))


def _along_first(function: Callable[..., Traced]) -> Callable[..., Traced]:
    return lambda a, axis=0, **keywords: function(a, axis, **keywords)


REDUCTIONS: dict[Any, Any] = {
    np.add: total,
    np.multiply: product,
    np.maximum: largest,
    np.minimum: smallest,
}
for _ufunc, _reduce in REDUCTIONS.items():
    TWINS[_ufunc, "reduce"] = _along_first(_reduce)
    TWINS[_ufunc, "accumulate"] = _along_first(_scan(_ufunc))
for _ufunc in np.add, np.subtract, np.multiply, np.divide:
    TWINS[_ufunc, "outer"] = lambda a, b, f=_ufunc: f(lift(a)[(..., *[None] * np.ndim(b))], b)


@twin_of((np.add, "at"))
def add_at(a: Any, index: Any, b: Any) -> None:
    if not isinstance(a, Traced):
        raise Untraceable("`np.add.at` on a plain array", "Make that array with np.zeros.")
    a[...] = a + linear(a.shape, results(0, a.shape)[index], 1.0, lift(b).at)


@twin_of(np.bincount)
def bincount(places: Any, weights: Any, minlength: int = 0) -> Traced:
    places = np.asarray(places)
    return linear((max(places.max() + 1, minlength),), places, 1.0, lift(weights).at)


@twin_of(np.diff)
def differences(
    a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None
) -> Traced:
    at = lift(a).at
    edge = np.moveaxis(np.moveaxis(at, axis, 0)[:1], 0, axis).shape
    parts = [
        each if each.ndim else np.broadcast_to(each, edge)
        for each in (lift(p).at for p in (prepend, a, append) if p is not None)
    ]
    rows = Traced(np.moveaxis(np.concatenate(parts, axis), axis, 0))
    for _ in range(n):
        rows = rows[1:] - rows[:-1]
    return Traced(np.moveaxis(rows.at, 0, axis))


def trapezoids(y: Any, x: Any, dx: Any, axis: int) -> Traced:
    """Return the area of each strip, along the last axis."""
    y = Traced(np.moveaxis(lift(y).at, axis, -1))
    if x is not None:
        x = lift(x)
        dx = differences(x if x.ndim == 1 else Traced(np.moveaxis(x.at, axis, -1)))
    return (y[..., 1:] + y[..., :-1]) * dx / 2


@twin_of(vars(np).get("trapezoid") or vars(np).get("trapz"))
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Traced:
    return total(trapezoids(y, x, dx, axis), -1)


@twin_of(np.polyval)
def polynomial(p: Any, x: Any) -> Traced:
    return functools.reduce(lambda y, c: y * x + c, lift(p), lift(0.0))


@twin_of(np.interp)
def interpolated(x: Any, xp: Any, fp: Any) -> Traced:
    """Add up a ramp for each interval, unless the table is one kink that could be lifted."""
    x, xp, fp = lift(x), lift(xp), lift(fp)
    if not depends_on_x([x, xp]):
        position = np.interp(as_floats(x), as_floats(xp), np.arange(fp.size))
        left = np.minimum(position.astype(int), fp.size - 2)
        return fp[left] + (position - left) * (fp[left + 1] - fp[left])
    widths, rises = differences(xp), differences(fp)
    if not depends_on_x([xp, fp]) and fp.size > 1 and as_floats(widths).all():
        bends = np.diff(as_floats(slopes := rises / widths))
        if (is_convex := (bends >= 0).all()) or (bends <= 0).all():
            lines = fp[:-1] + slopes * (clip(x, xp[0], xp[-1])[..., None] - xp[:-1])
            return (largest if is_convex else smallest)(lines, -1)
    offsets, is_step = x[..., None] - xp[:-1], widths == 0
    shares = clip(offsets / where(is_step, 1.0, widths), 0.0, 1.0)
    return fp[0] + total(where(is_step, offsets >= 0, shares) * rises, -1)


@twin_of(np.argsort)
def order_of(a: Any, axis: int = -1, kind: Any = None) -> Any:
    """Return the order at x, and guard it."""
    at = lift(a).at
    order = np.argsort(current().value(at), axis, kind="stable")
    current().truth((differences(Traced(np.take_along_axis(at, order, axis)), axis=axis) >= 0).at)
    return order


@twin_of(np.sort)
def in_order(a: Any, axis: int = -1, kind: Any = None) -> Traced:
    return Traced(np.take_along_axis(lift(a).at, order_of(a, axis), axis))


@twin_of(np.argmax)
def place_of_largest(a: Any, axis: Any = None) -> Any:
    return current().truth((lift(a) == largest(a, axis, keepdims=True)).at).argmax(axis)


twin_of(np.argmin)(lambda a, axis=None: place_of_largest(-lift(a), axis))


@twin_of(np.searchsorted)
def place_among(a: Any, v: Any, side: str = "left") -> Any:
    edges, v = lift(a), lift(v)[..., None]
    return np.count_nonzero(current().truth((edges < v if side == "left" else edges <= v).at), -1)
