"""The errors in the KKT conditions that belong to the functions, and not to the point."""

import math
from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import dot, largest, row_maxima
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import EPSILON, ROUNDING, Array

ROW_MARGIN = 4.0  # standard deviations of noise by which a row may be off
GRADIENT_MARGIN = 3.0  # the same for an entry of the Lagrangian's gradient
FEW = 12  # entries; with more, that margin grows as the largest of n normal draws does
VALUE_MARGIN = 8.0  # the same between two values, one of which is the lowest of thousands
MOST_ROW_NOISE = 1e-2  # of a row's variation: more is not noise but a jump
LEAST_ROW_NOISE = 1e-3  # in the user's units: what is allowed a row that hardly varies


@dataclass(frozen=True, slots=True)
class ErrorBars:
    """How far rounding and measured noise may put each quantity off, in the user's units.

    Attributes
    ----------
    rows : ndarray
        For each row.
    row_noise : ndarray
        The part of that which is not rounding.
    value : float
        For a difference between two values of the Lagrangian.
    value_noise : float
        The part of that which is not rounding.
    gradient : ndarray
        For each entry of the Lagrangian's gradient.
    jacobian : ndarray
        For each row's change over a move of one scale.
    """

    rows: Array
    row_noise: Array
    value: float
    value_noise: float
    gradient: Array
    jacobian: Array


def error_bars(
    problem: Problem, sample: Sample, multipliers: Array, hessian: Array | None
) -> ErrorBars:
    """Return the error bars at a differentiated sample, for the Lagrangian of these multipliers."""
    noise, pins = problem.noise_at(sample), problem.estimates.pins
    terms = np.abs(sample.outputs) + sample.terms(sample.x)
    weights, deviations = np.abs(np.concatenate(([1.0], multipliers))), EPSILON * terms
    row_noise, value_noise = 0.0 * multipliers, 0.0
    if noise is not None:
        if pins is not None:  # the objective's noise was measured with these multiples taken off
            weights[1:] = np.abs(multipliers - pins.multipliers)
            deviations[0] = EPSILON * abs(sample.value)
        measured = noise.deviation * (noise.deviation > ROW_MARGIN * EPSILON * terms)
        deviations = np.maximum(deviations, noise.deviation)
        most = np.maximum(MOST_ROW_NOISE * noise.variation[1:], LEAST_ROW_NOISE)
        row_noise = np.minimum(ROW_MARGIN * measured[1:], most)
        value_noise = VALUE_MARGIN * float(np.linalg.norm(measured * weights))
    gradient = 10 * EPSILON * abs(sample.jacobian).T.dot(np.abs(multipliers))
    if hessian is not None:  # a model in single precision rounds x itself
        resolution = max(function.resolution for function in problem.functions)
        gradient += resolution * np.abs(hessian).dot(np.abs(sample.x))
    slopes, growth = 0.0 * terms, math.sqrt(math.log(max(sample.x.size, FEW), FEW))
    weighted = deviations * weights
    for differences in problem.difference_groups:
        outputs, gains = differences.outputs, GRADIENT_MARGIN * differences.noise_gains
        gradient += growth * np.linalg.norm(weighted[outputs]) * gains
        slopes[outputs] = deviations[outputs] * largest(gains * problem.scales(sample.x))
    value = VALUE_MARGIN * math.sqrt(dot(weighted, weighted))
    rows = ROUNDING * terms[1:] + row_noise
    if problem.differences and problem.movable is not None:
        # Differences never move a fixed variable, so its terms are taken to have a slope of 1.
        is_blind = problem.per_row(lambda function: function.jac is None)
        is_blind *= row_maxima(sample.jacobian, problem.scales(sample.x)) == 0
        rows += is_blind * ROUNDING * largest(sample.x[problem.lower == problem.upper])
    return ErrorBars(rows, row_noise, value, value_noise, gradient, slopes[1:])
