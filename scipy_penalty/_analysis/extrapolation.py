"""A derivative and its error, from differences over ever shorter steps.

This is Ridders' method (1982, *Accurate computation of F'(x) and F'(x) F''(x)*), with two changes.
Each entry takes the step that suits it, and no error is put below what the noise must leave.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array

CENTRAL, ONE_SIDED = (2, 4), (1, 2, 3)  # the powers of the step in a difference's error
MAX_HALVINGS = 24
NOISE_MARGIN = 2.0  # standard deviations in an error bar
MIN_CONTRADICTION = 4.0  # error bars between two estimates, at which the shorter step is believed
TARGET_ERROR = 1e-5  # relative: no figure is measured further
MAX_SILENT_ERROR = 3e-3  # relative: a figure with more has fewer than three digits, and a note
MAX_ERROR = 0.1  # relative: a figure with more is withheld


@dataclass(frozen=True, slots=True)
class Estimate:
    """Values with their error bars, which are infinite where nothing could be measured."""

    values: Array
    errors: Array


def extrapolate(
    difference: Callable[[float], Array],
    noise: Callable[[float], Array | float],
    tolerance: Callable[[Array], Array | float],
    powers: tuple[int, ...],
) -> Estimate:
    """Return the limit of ``difference(t)``, from t = 1, 1/2, 1/4 and so on.

    ``noise(t)`` is the standard deviation of that difference, and ``tolerance(values)`` is the
    error that is good enough. A difference may be NaN, as where a step leaves the domain.
    """
    coarse = [difference(1.0)]
    values, errors = np.full(coarse[0].shape, np.nan), np.full(coarse[0].shape, np.inf)
    for t in 0.5 ** np.arange(1, MAX_HALVINGS):
        fine, gains = [difference(t)], [1.0]
        for power, earlier in zip(powers, coarse, strict=False):
            fine.append(fine[-1] + (fine[-1] - earlier) / (2**power - 1))
            gains.append(gains[-1] / (1 - 0.5**power))
        for long, short, gain in zip(coarse, fine, gains, strict=False):
            gap, bar = np.abs(short - long), NOISE_MARGIN * gain * noise(t)
            # If noise explains the gap, most of it is the shorter step's.
            is_noise = gap < bar
            value = np.where(is_noise, long, short)
            long_bar = NOISE_MARGIN * gain * noise(2 * t)
            error = np.where(is_noise, np.hypot(gap, long_bar), np.hypot(gap, bar))
            is_refuted = np.abs(value - values) > MIN_CONTRADICTION * (error + errors)
            is_better = (error < errors) | is_refuted
            values, errors = np.where(is_better, value, values), np.where(is_better, error, errors)
        if (errors <= np.maximum(tolerance(values), NOISE_MARGIN * noise(t))).all():
            break
        coarse = fine
    return Estimate(values, errors)


def scatter_of(draw: Callable[[Array], Array], deviations: Array, count: int = 8) -> Array:
    """Return the standard deviations of a linear map's outputs, given those of its inputs."""
    draws = np.random.default_rng(0).choice([-1.0, 1.0], (count, deviations.size))
    return np.sqrt(np.mean([draw(signs * deviations) ** 2 for signs in draws], axis=0))
