"""NumPy's ufuncs, and the other functions that act on each entry alone."""

import math
from functools import partial
from typing import Any

import numpy as np

from .array import TWINS, Traced, depends_on_x, elementwise, lift, results, twin_of
from .tape import ELEMENTWISE, current

SINC_SERIES_LIMIT = 1e-4  # on the squared angle; below it the quotient's slopes lose their digits

# The three that are left out are ours: rounding has no useful slope, and the others are kinks.
for _name, _ufunc in ELEMENTWISE.items():
    if _name not in ("fmax", "floor", "if_else"):
        TWINS[_ufunc] = partial(elementwise, _name)


def _truth(a: Any) -> Traced:
    return a if isinstance(a, Traced) and a.is_truth else lift(a) != 0


@twin_of(np.multiply)
def multiply(a: Any, b: Any) -> Traced:
    for matrix, other in (a, b), (b, a):
        if hasattr(matrix, "tocsr"):  # SciPy's older sparse classes mean `@` by `*`
            is_product = (matrix[:1, :1] * np.ones(1)).ndim == 1
            return TWINS[np.matmul](a, b) if is_product else multiply(matrix.toarray(), other)
    return elementwise("times", a, b)


@twin_of(np.power, np.float_power)
def power(base: Any, exponent: Any) -> Traced:
    if type(exponent) in (int, float) and exponent in (1, 2):
        return lift(base).copy() if exponent == 1 else elementwise("square", base)
    return elementwise("power" if depends_on_x(exponent) else "constpow", base, exponent)


def greatest_of(pieces: Traced, floor: float = -np.inf) -> Traced:
    """Record the maximum along the first axis. Every kink is written as one."""
    tape = current()
    if pieces.is_constant:
        return lift(tape.values[pieces.at].max(axis=0))
    table = pieces.at.reshape(len(pieces), -1).copy()
    return Traced(results(tape.add("max", table.shape[1], (table,), floor), pieces.shape[1:]))


@twin_of(np.maximum)
def maximum(a: Any, b: Any) -> Traced:
    return greatest_of(Traced(np.broadcast_arrays(lift(a).at, lift(b).at)))


@twin_of(np.minimum)
def minimum(a: Any, b: Any) -> Traced:
    return -maximum(-lift(a), -lift(b))


def _skipping_nan(extreme: Any, a: Any, b: Any) -> Traced:
    return extreme(where(np.isnan(lift(a)), b, a), where(np.isnan(lift(b)), a, b))


@twin_of(np.absolute, np.fabs)
def absolute(a: Any) -> Traced:
    return greatest_of(Traced([lift(a).at, (-lift(a)).at]), floor=0.0)


@twin_of(np.clip)
def clip(a: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Traced:
    low, high, a = a_min if min is None else min, a_max if max is None else max, lift(a)
    a = a if low is None or (np.isscalar(low) and low == -np.inf) else maximum(a, low)
    return a if high is None or (np.isscalar(high) and high == np.inf) else minimum(a, high)


@twin_of(np.where)
def where(condition: Any, *branches: Any) -> Any:
    if not branches:
        return np.nonzero(current().truth(lift(condition).at))
    if depends_on_x(condition):
        return elementwise("if_else", condition, *branches)
    return Traced(np.where(np.asarray(condition), *(lift(each).at for each in branches)))


@twin_of(np.select)
def select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = where(condition, choice, default)
    return default


@twin_of(np.nan_to_num)
def nan_to_num(
    x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    ends = np.nan_to_num([np.inf, -np.inf], posinf=posinf, neginf=neginf)
    return select([np.isnan(lift(x)), lift(x) == np.inf, lift(x) == -np.inf], [nan, *ends], x)


@twin_of(np.logaddexp)
def logaddexp(a: Any, b: Any) -> Traced:
    top = elementwise("fmax", a, b)  # which cancels, and so makes no kink
    return top + np.log(np.exp(a - top) + np.exp(b - top))


@twin_of(np.sinc)
def sinc(x: Any) -> Any:
    y = np.pi * lift(x)
    is_small = y**2 < SINC_SERIES_LIMIT
    safe = where(is_small, 1.0, y)
    return where(is_small, 1 - y**2 / 6 + y**4 / 120, np.sin(safe) / safe)


@twin_of(np.isclose)
def isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Traced:
    return absolute(lift(a) - b) <= atol + rtol * absolute(b)


SIMPLE: dict[Any, Any] = {
    np.positive: lambda a: lift(a).copy(),
    np.conjugate: lambda a: lift(a).copy(),
    np.real: lift,
    np.reciprocal: lambda a: 1 / lift(a),
    np.log2: lambda a: np.log(lift(a)) / math.log(2),
    np.log10: lambda a: np.log(lift(a)) / math.log(10),
    np.exp2: lambda a: np.exp(math.log(2) * lift(a)),
    np.cbrt: lambda a: np.sign(lift(a)) * (np.square(lift(a))) ** (1 / 6),
    np.radians: lambda a: lift(a) * (math.pi / 180),
    np.deg2rad: lambda a: lift(a) * (math.pi / 180),
    np.degrees: lambda a: lift(a) * (180 / math.pi),
    np.rad2deg: lambda a: lift(a) * (180 / math.pi),
    np.greater: lambda a, b: elementwise("lt", b, a),
    np.greater_equal: lambda a, b: elementwise("le", b, a),
    np.logical_and: lambda a, b: _truth(a) * _truth(b) != 0,
    np.bitwise_and: lambda a, b: _truth(a) * _truth(b) != 0,
    np.logical_or: lambda a, b: _truth(a) + _truth(b) != 0,
    np.bitwise_or: lambda a, b: _truth(a) + _truth(b) != 0,
    np.logical_not: lambda a: lift(a) == 0,
    np.invert: lambda a: lift(a) == 0,
    np.fmax: partial(_skipping_nan, maximum),
    np.fmin: partial(_skipping_nan, minimum),
    np.isnan: lambda a: ~(lift(a) <= np.inf),  # CasADi would simplify a != a to false
    np.isinf: lambda a: (lift(a) == np.inf) | (lift(a) == -np.inf),
    np.isfinite: lambda a: (lift(a) < np.inf) & (lift(a) > -np.inf),
    np.remainder: lambda a, b: a - b * elementwise("floor", lift(a) / b),
    np.heaviside: lambda a, at_zero: where(lift(a) == 0, at_zero, lift(a) > 0),
    np.copysign: lambda a, b: where(lift(b) < 0, -1.0, 1.0) * absolute(a),
}
TWINS.update(SIMPLE)
