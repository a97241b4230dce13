"""Read the `warm_start` option: an earlier result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._linalg.arrays import all_finite
from .._problem.estimates import Noise
from .._problem.problem import Problem
from .._verdict.outcome import WarmStart

NOISE_MARGIN = 3.0  # on carried noise: too low a figure doubles the calls, and too high costs none


def read_warm_start(result: Any, problem: Problem) -> WarmStart | None:
    """Return the multipliers and curvature of an earlier result; None if it has nothing usable.

    The problem takes over the scales and the noise, which saves measuring them at the start.
    """
    if not (isinstance(result, Mapping) and "x" in result and "v" in result):
        raise TypeError(
            "`warm_start` must be an earlier result of one of our methods, with its `x` and `v`; "
            f"got {type(result).__name__}{' without them' * isinstance(result, Mapping)}."
        )
    if not np.isfinite(result.get("fun", 0.0)).all():  # a fit's holds its residuals
        return None
    n, count = problem.lower.size, len(problem.constraints)
    parts = [np.asarray(part, dtype=float).ravel() for part in result["v"]]
    if len(parts) == count + 1 and parts[-1].size == np.size(result["x"]):
        del parts[-1]  # the bounds'
    found = np.size(result["x"]), [part.size for part in parts]
    needed = n, [constraint.function.size for constraint in problem.constraints]
    if found != needed:
        raise ValueError(
            "`warm_start` comes from a problem with {} variables and constraints of lengths {}, "
            "but this one has {} and {}.".format(*found, *needed)
        )
    if problem.differences:  # whose first test would show scales that no longer suit
        _adopt_scales(problem, result)
        _adopt_noise(problem, result)
    multipliers = -np.concatenate([np.zeros(0), *parts])
    hessian = result.get("hess")
    if not (type(hessian) is np.ndarray and hessian.shape == (n, n) and all_finite(hessian)):
        hessian = None
    return WarmStart(multipliers, hessian) if all_finite(multipliers) else None


def _adopt_noise(problem: Problem, result: Mapping[str, Any]) -> None:
    """It counts as measured far away, so that it steers the steps but no verdict."""
    rows = result.get("constr_noise", [])[: len(problem.constraints)]
    deviation = np.concatenate([[result.get("noise", 0.0)], *rows])
    if deviation.size == 1 + problem.row_lower.size and all_finite(deviation) and deviation.any():
        nowhere = np.full(problem.lower.size, np.inf)
        noise = Noise(nowhere, NOISE_MARGIN * deviation, 0.0 * deviation)
        problem.estimates = replace(problem.estimates, noise=noise)


def _adopt_scales(problem: Problem, result: Mapping[str, Any]) -> None:
    scales, own = np.asarray(result.get("scales", ()), dtype=float), problem.estimates.typical
    if scales.shape == own.shape and all_finite(scales) and (scales > 0).all():
        # A scale that is only a variable's size says nothing of it nearer to zero.
        typical = np.where(scales > np.abs(result["x"]), scales, np.minimum(scales, own))
        problem.estimates = replace(problem.estimates, typical=typical)
