"""The parts of SciPy that models call: special functions, and a few from its other packages."""

import math
import sys
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from ..._types import EPSILON, TINY
from . import products
from .array import TWINS, Traced, depends_on_x, elementwise, lift, twin_of
from .reductions import cumulative_sum, smooth_top, total, trapezoid, trapezoids
from .ufuncs import logaddexp, where

SHIFT = 10  # added to the argument of the gamma function, so that Stirling's series has 15 digits
STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
TAIL = 3.0  # beyond it 1 - erf has lost five digits, and a continued fraction converges quickly
FRACTION_TERMS = 30
# The normal quantile to 4.5e-4, from Abramowitz and Stegun (26.2.23), and Newton's steps from it.
QUANTILE_FRACTION = (0.010328, 0.802853, 2.515517), (0.001308, 0.189269, 1.432788, 1.0)
QUANTILE_STEPS = 3


@twin_of(special.gammaln, special.loggamma, math.lgamma)
def gammaln(x: Any) -> Traced:
    x = lift(x)
    z = x + SHIFT
    series = np.polyval(STIRLING[::-1], 1 / z**2) / z
    rising = total(np.log(x[..., None] + np.arange(SHIFT)), -1)
    return (z - 0.5) * np.log(z) - z + math.log(2 * math.pi) / 2 + series - rising


@twin_of(special.digamma)
def digamma(x: Any) -> Traced:
    x = lift(x)
    z, terms = x + SHIFT, [(2 * k + 1) * c for k, c in enumerate(STIRLING)]
    series = np.polyval(terms[::-1], 1 / z**2) / z**2
    return np.log(z) - 0.5 / z - series - total(1 / (x[..., None] + np.arange(SHIFT)), -1)


def _log_erfc_in_tail(x: Traced) -> Traced:
    x = fraction = elementwise("fmax", x, TAIL / 2)  # so that the branch not taken stays finite
    for k in range(FRACTION_TERMS, 0, -1):
        fraction = x + (k / 2) / fraction
    return -(x**2) - np.log(math.pi**0.5 * fraction)


@twin_of(special.erfc, math.erfc)
def erfc(x: Any) -> Traced:
    return where(lift(x) > TAIL, np.exp(_log_erfc_in_tail(lift(x))), 1 - special.erf(lift(x)))


@twin_of(special.log_ndtr)
def log_ndtr(x: Any) -> Traced:
    z = lift(x) / -(2**0.5)
    near = np.log1p(-special.erf(-elementwise("fmax", -z, -1.5 * TAIL)))
    return where(z > TAIL, _log_erfc_in_tail(z), near) - math.log(2)


@twin_of(special.ndtri)
def ndtri(p: Any) -> Traced:
    """CasADi's `erfinv` is off in places, and ``2 * p - 1`` would lose the lower tail."""
    is_low = lift(p) < 0.5
    tail = where(is_low, p, 1 - lift(p))
    log_tail = np.log(where(tail == 0, TINY, tail))
    t = np.sqrt(-2 * log_tail)
    z = np.polyval(QUANTILE_FRACTION[0], t) / np.polyval(QUANTILE_FRACTION[1], t) - t
    for _ in range(QUANTILE_STEPS):
        found = log_ndtr(z)
        z = z - (found - log_tail) * np.exp(found + z**2 / 2) * math.sqrt(2 * math.pi)
    return where(is_low, 1.0, -1.0) * where(tail == 0, -np.inf, z)


@twin_of(special.erfinv)
def erfinv(y: Any) -> Traced:
    sign = where(lift(y) < 0, -1.0, 1.0)
    return -sign * ndtri((1 - sign * y) / 2) / 2**0.5


def _times_log(x: Any, y: Any, logarithm: Any, pole: float, near_pole: float) -> Traced:
    """Return ``x * logarithm(y)``, or 0 where x is. At the pole, the slope in x is steep."""
    x, y = lift(x), lift(y)
    if not depends_on_x(x):
        return x * logarithm(where(x == 0, pole + 1, y))
    return x * logarithm(where((x == 0) & (y <= pole), near_pole, y))


@twin_of(special.xlogy)
def xlogy(x: Any, y: Any) -> Traced:
    return _times_log(x, y, np.log, 0.0, TINY)


@twin_of(special.rel_entr)
def rel_entr(x: Any, y: Any) -> Traced:
    x, y = lift(x), lift(y)
    found = xlogy(x, x / where((x == 0) & (y == 0), 1.0, y))
    return where(y < 0, np.inf, found)


@twin_of(special.logsumexp)
def logsumexp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Traced:
    top = smooth_top(a, axis, keepdims=True)
    found = top + np.log(total(b * np.exp(a - top), axis, keepdims=True))
    return found if keepdims else found.squeeze(axis)


@twin_of(special.log_softmax)
def log_softmax(x: Any, axis: Any = None) -> Traced:
    return x - logsumexp(x, axis, keepdims=True)


TWINS.update({
    special.expit: lambda x: 1 / (1 + np.exp(-lift(x))),
    special.log_expit: lambda x: -logaddexp(0.0, -lift(x)),
    special.logit: lambda p: np.log(lift(p)) - np.log1p(-lift(p)),
    special.softmax: lambda x, axis=None: np.exp(log_softmax(x, axis)),
    special.ndtr: lambda x: erfc(lift(x) / -(2**0.5)) / 2,
    special.gamma: lambda x: np.exp(gammaln(x)),
    math.gamma: lambda x: np.exp(gammaln(x)),
    special.betaln: lambda a, b: gammaln(a) + gammaln(b) - gammaln(lift(a) + b),
    special.beta: lambda a, b: np.exp(special.betaln(lift(a), b)),
    special.xlog1py: lambda x, y: _times_log(x, y, np.log1p, -1.0, EPSILON - 1),
    special.entr: lambda x: -xlogy(x, x),
    special.kl_div: lambda x, y: special.rel_entr(lift(x), y) - x + y,
    special.pseudo_huber: lambda d, r: d * (np.hypot(d, lift(r)) - d),
    special.expm1: TWINS[np.expm1],
    special.log1p: TWINS[np.log1p],
    linalg.solve: products.solve,
    linalg.inv: products.inverse,
    linalg.det: products.determinant,
    linalg.norm: products.norm,
})  # fmt: skip


@twin_of(special.huber)
def huber(delta: Any, r: Any) -> Any:
    size = abs(lift(r))
    return where(size <= delta, lift(r) ** 2 / 2, delta * (size - delta / 2))


@twin_of(optimize.rosen)
def rosen(x: Any) -> Any:
    earlier, later = lift(x)[:-1], lift(x)[1:]
    return total(100 * (later - earlier**2) ** 2 + (1 - earlier) ** 2, 0)


@twin_of(linalg.cholesky)
def cholesky(a: Any, lower: bool = False) -> Any:
    return products.cholesky(a) if lower else products.cholesky(lift(a).T).T


def lfilter(b: Any, a: Any, x: Any, zi: Any = None) -> Any:
    """Filter a vector. With `zi`, the final state is not given."""
    b, a, x = np.atleast_1d(lift(b)), np.atleast_1d(lift(a)), lift(x)
    y, feedback = products.convolve(b / a[0], x)[: len(x)].copy(), -a[1:] / a[0]
    if zi is not None:
        y[: np.size(zi)] += zi
    if len(feedback) == 1:  # a scan keeps the graph shallow
        factor, span = feedback[0], 1
        while span < len(y):
            y[span:], factor, span = y[span:] + factor * y[:-span], factor * factor, 2 * span
    else:
        for k in range(1, len(y) if len(feedback) else 0):
            y[k] = y[k] + sum(c * y[k - lag] for lag, c in enumerate(feedback[:k], 1))
    return y if zi is None else (y, None)


def cumulative_trapezoid(y: Any, x: Any = None, dx: Any = 1.0, initial: Any = None) -> Any:
    areas = cumulative_sum(trapezoids(y, x, dx, -1), -1)
    return areas if initial is None else np.insert(areas, 0, 0.0, -1)


def _distance(gaps: Traced, metric: str) -> Traced:
    order = {"euclidean": 2, "sqeuclidean": None, "cityblock": 1, "chebyshev": np.inf}[metric]
    return total(gaps**2, -1) if order is None else products.norm(gaps, order, -1)


def pdist(points: Any, metric: str = "euclidean") -> Traced:
    first, second = np.triu_indices(len(points), 1)
    return _distance(lift(points)[first] - lift(points)[second], metric)


def cdist(one: Any, other: Any, metric: str = "euclidean") -> Traced:
    return _distance(lift(one)[:, None] - other, metric)


def twins_of_imported() -> dict[Any, Any]:
    """Return those for the packages that are slow to import, if the program has imported them."""
    found: dict[Any, Any] = {}
    if signal := sys.modules.get("scipy.signal"):
        found[signal.lfilter] = lfilter
    if distance := sys.modules.get("scipy.spatial.distance"):
        found |= {distance.pdist: pdist, distance.cdist: cdist}
    if integrate := sys.modules.get("scipy.integrate"):
        found[integrate.trapezoid] = trapezoid
        found[integrate.cumulative_trapezoid] = cumulative_trapezoid
        found[integrate.simpson] = products.linear_in_first(integrate.simpson)
    return found
