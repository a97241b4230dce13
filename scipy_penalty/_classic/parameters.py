"""Check the variants' own options."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._interface.options import read_number
from .inner import SOLVERS
from .interior import BARRIERS
from .sanches import INTEGRATORS

Reader = Callable[[str, Any], Any]


def _number(holds: Callable[[float], bool], wanted: str, name: str, value: Any) -> float:
    number = read_number({name: value}, (name,), 0.0, least=-np.inf)
    if not (np.isfinite(number) and holds(number)):
        raise ValueError(f"`{name}` must be {wanted}, got {value!r}.")
    return number


def _whole(least: int, name: str, value: Any) -> int:
    wanted = f"a whole number from {least} up"
    return int(_number(lambda number: number >= least and number % 1 == 0, wanted, name, value))


def _word(words: tuple[str, ...], otherwise: Reader | None, name: str, value: Any) -> Any:
    """Return one of the words, given in any letter case, or what `otherwise` reads."""
    if otherwise is not None and not isinstance(value, str):
        return otherwise(name, value)
    for word in words:
        if str(value).lower() == word.lower():
            return word
    choices = ", ".join(map(repr, words)) + (" or numeric" if otherwise else "")
    raise ValueError(f"`{name}` must be one of {choices}; got {value!r}.")


def _weights(name: str, value: Any) -> Any:
    return np.array([_not_negative(name, entry) for entry in np.ravel(value).tolist()])


_positive = partial(_number, lambda number: number > 0, "positive")
_not_negative = partial(_number, lambda number: number >= 0, "zero or positive")
_growth = partial(_number, lambda number: number > 1, "above 1")
_fraction = partial(_number, lambda number: 0 < number < 1, "above 0 and below 1")

READERS: dict[str, Reader] = {
    "inner": partial(_word, SOLVERS, None),
    "inner_tol": _not_negative,
    "inner_maxiter": partial(_whole, 1),
    "initial_slope": _positive,
    "slope_growth": _growth,
    "least_slope": _positive,
    "initial_tau": _positive,
    "final_tau": _positive,
    "tau_reduction": partial(_number, lambda number: 0 < number <= 1, "above 0 and at most 1"),
    "reduction": _fraction,
    "band_width": _positive,
    "extrapolation": partial(_whole, 0),
    "initial_weight": _positive,
    "weight_growth": _growth,
    "initial_multiplier": _not_negative,
    "contraction": _fraction,
    "exemption": _not_negative,
    "epsilon": _positive,
    "initial_r": partial(_word, ("gradient",), _positive),
    "final_r": _positive,
    "exponent": partial(_word, ("auto",), _positive),
    "weights": partial(_word, ("equal", "least-squares", "on-demand"), _weights),
    "barrier": partial(_word, tuple(BARRIERS), None),
    "integrator": partial(_word, INTEGRATORS, None),
}


def read_parameters(options: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """Return those of the named options that are given, checked."""
    given = [name for name in names if options.get(name) is not None]
    return {name: READERS[name](name, options[name]) for name in given}
