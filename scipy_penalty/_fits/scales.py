"""The scales of a fit's variables, from the effect that each has on the residuals."""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import column_maxima, largest
from .._problem.estimates import Estimates
from .._types import TINY, Array
from .linearisation import Linearisation
from .slopes import taming

LEAST_EFFECT = 0.1  # of the largest: the change in the residuals that a variable's scale must make
MAX_MAGNITUDE = 1e4  # times the move that makes a usual change: a larger one is no scale
FAR_STEP = 10.0  # times that move: the scale of such a variable's steps


def first_scales(here: Linearisation, widest: Array) -> Array:
    """Return those that the first Jacobian shows; zero where it shows none."""
    return np.minimum(np.maximum(np.abs(here.x), _share(here.x) * _reaches(here)[0]), widest)


def followed(estimates: Estimates, here: Linearisation, widest: Array) -> tuple[Estimates, Array]:
    """Return estimates whose scales have followed the variables, and shorter scales for a step."""
    (reaches, own), x = _reaches(here), here.x
    reaches = np.where(reaches > 0, reaches, estimates.typical)
    # A variable that is counted from far away, as a time stamp is, has a scale of its own.
    is_far = (own > 0) & (np.abs(x) > MAX_MAGNITUDE * own)
    typical = np.where(is_far, np.sqrt(np.abs(x) * own), np.minimum(reaches, widest))
    origin = x * is_far if is_far.any() else None
    # A variable with little effect may soon have none.
    shorter = np.maximum(np.abs(x), np.minimum(_share(x) * reaches, widest))
    shorter = np.where(is_far, FAR_STEP * own, shorter)
    return replace(estimates, typical=typical, origin=origin), shorter


def _reaches(here: Linearisation) -> tuple[Array, Array]:
    """Return the moves that change the fit as much as the largest term, and a usual one."""
    x = here.x
    effects = column_maxima(here.jacobian, weights := taming(here.jacobian, np.abs(x))) + TINY
    terms, misfit = np.sort(effects * np.abs(x)), largest(weights * here.residuals)
    usual = max(terms[(terms.size - 1) // 2], misfit)
    return max(terms[-1], misfit) / effects, usual / effects


def _share(x: Array) -> Array:
    """Return the part of its reach that a variable's scale is at least. Zero shows no magnitude."""
    return np.where(x == 0, 1.0, LEAST_EFFECT)
