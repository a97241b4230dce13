"""Read the `warm_start` option: an earlier result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._engine.outcome import WarmStart
from .._problem.problem import Problem


def read_warm_start(result: Any, problem: Problem) -> WarmStart:
    """Return the multipliers and curvature that an earlier result holds."""
    if not isinstance(result, Mapping) or "v" not in result:
        raise TypeError(
            "`warm_start` must be an earlier result of `minimize`, with its `v`; got "
            f"{type(result).__name__}."
        )
    parts = [np.asarray(part, dtype=float) for part in result["v"][: len(problem.constraints)]]
    found = np.size(result["x"]), [part.size for part in parts]
    needed = problem.lower.size, [c.function.size for c in problem.constraints]
    if found != needed:
        raise ValueError(
            "`warm_start` comes from a problem with {} variables and constraints of lengths {}, "
            "but this one has {} and {}.".format(*found, *needed)
        )
    return WarmStart(-np.nan_to_num(np.concatenate([np.zeros(0), *parts])), result.get("hess"))
