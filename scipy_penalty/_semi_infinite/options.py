"""Read the options that only a semi-infinite problem has."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._interface.options import read_number
from .lower_level.populations import Population, genetic, swarm
from .siredal import NAME, PENALTIES, Penalty

OPTIONS = ("scan_points", "search", "seed", "variant", "penalty")
SEARCHES = {"scan": None, "swarm": swarm, "genetic": genetic}
MOST_SCAN_POINTS = 10**8  # about a gigabyte for each coordinate


@dataclass(frozen=True, slots=True)
class Choices:
    """The options, checked. `penalty` is None unless the scheme is SIRedAl."""

    scan_points: int | None
    population: Population | None
    random: np.random.Generator
    penalty: Penalty | None


def read_choices(options: Mapping[str, Any]) -> Choices:
    """Return the choices among the caller's options. An option set to None is left unset."""
    variant = options.get("variant")
    if variant is not None and str(variant).lower() != NAME:
        raise ValueError(
            f"`variant` {variant!r} cannot take a SemiInfiniteConstraint; leave `variant` out, or "
            "use 'siredal'."
        )
    if variant is None and options.get("penalty") is not None:
        raise ValueError("`penalty` belongs to the variant 'siredal'; set `variant` as well.")
    search = _read_name(options, "search", SEARCHES, "scan" if variant is None else "swarm")
    penalty = _read_name(options, "penalty", PENALTIES, "price-coope")
    points = read_number(options, ("scan_points",), 0, least=2)
    if points > MOST_SCAN_POINTS:
        raise ValueError(f"`scan_points` must be at most {MOST_SCAN_POINTS:,}, got {points:g}.")
    return Choices(
        int(points) or None,
        SEARCHES[search],
        _read_seed(options.get("seed")),
        None if variant is None else PENALTIES[penalty],
    )


def _read_name(
    options: Mapping[str, Any], option: str, names: Collection[str], default: str
) -> str:
    given = options.get(option)
    name = default if given is None else str(given).lower()
    if name not in names:
        raise ValueError(f"`{option}` must be one of {tuple(names)}, got {given!r}.")
    return name


def _read_seed(seed: Any) -> np.random.Generator:
    try:
        random = np.random.default_rng(0 if seed is None else copy.deepcopy(seed))
    except (TypeError, ValueError):
        raise ValueError(
            f"`seed` must be a non-negative integer or a Generator, got {seed!r}."
        ) from None
    if isinstance(random.bit_generator.seed_seq, np.random.SeedSequence):
        return random
    # SciPy's Sobol sets spawn from their generator, which one made from a bare key cannot do.
    return np.random.default_rng(random.integers(2**63))
