"""Python's own `math`, `float`, `max` and the like, which would ask for a plain number."""

import builtins
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .array import TWINS, Traced, holds_traced, lift, twin_of
from .reductions import largest, product, smallest, total

SAME_NAME = "sin cos tan sinh cosh tanh exp expm1 exp2 log1p log2 log10 sqrt cbrt fabs radians degrees copysign isnan isinf isfinite"  # noqa: E501
INVERSES = "sin cos tan sinh cosh tanh tan2"

TWINS.update({getattr(math, name): TWINS[getattr(np, name)] for name in SAME_NAME.split()})
TWINS.update(
    {getattr(math, f"a{name}"): TWINS[getattr(np, f"arc{name}")] for name in INVERSES.split()}
)
TWINS.update({
    math.pow: TWINS[np.power],
    math.erf: TWINS[special.erf],
    math.dist: lambda a, b: total((lift(a) - lift(b)) ** 2) ** 0.5,
})  # fmt: skip


@twin_of(math.log)
def _logarithm(x: Any, base: Any = None) -> Any:
    return np.log(lift(x)) if base is None else np.log(lift(x)) / np.log(lift(base))


@twin_of(math.hypot)
def _length(*parts: Any) -> Any:
    return total(lift(parts) ** 2) ** 0.5


def _of_items(original: Callable[..., Any], reduce: Callable[..., Traced]) -> Callable[..., Any]:
    """Return the twin of a function of an iterable, which may be a generator."""

    def twin(*args: Any, **keywords: Any) -> Any:
        is_spread = len(args) > 1 and original in (max, min)
        items, rest = (args, ()) if is_spread else (args[0], args[1:])
        items = items if isinstance(items, Traced) else list(items)
        is_plain = not (rest or keywords) and len(items) and holds_traced(items)
        if is_plain and (isinstance(items, Traced) or len(set(map(np.shape, items))) == 1):
            return reduce(items, 0)
        return original(items, *rest, **keywords)

    return twin


def _conversion(original: type) -> Any:
    """Return a class that converts as `float` does, but lets a traced number through."""

    class Conversion(type):
        def __call__(cls, *args: Any) -> Any:
            if not (args and isinstance(args[0], Traced)):
                return original(*args)
            return args[0].item() if original is float else args[0].astype(float)

        def __instancecheck__(cls, given: Any) -> bool:
            return _is_instance(given, original)

        def __getattr__(cls, name: str) -> Any:
            return getattr(original, name)

    return Conversion(original.__name__, (), {"dtype": np.dtype(float)})


def _is_instance(given: Any, kinds: Any) -> bool:
    if isinstance(given, Traced):
        given = np.zeros(()) if given.ndim else np.float64(0)
    return isinstance(given, kinds)


# These stand in for their originals whatever the arguments.
REPLACEMENTS: dict[Any, Any] = {
    builtins.sum: _of_items(sum, total),
    builtins.max: _of_items(max, largest),
    builtins.min: _of_items(min, smallest),
    builtins.isinstance: _is_instance,
    math.fsum: _of_items(math.fsum, total),
    math.prod: _of_items(math.prod, product),
    float: _conversion(float),
    np.float64: _conversion(np.float64),
}
