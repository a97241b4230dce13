"""Lead a variable whose effect has faded back along its shelf, for as long as nothing rises.

A step may throw a logarithm or a price so far that its slope towards the minimum underflows. A
parabola is no guide there, and a long step would leap over the dip.
"""

from collections.abc import Iterator

import numpy as np

from .._linalg.arrays import unit_vector
from .._problem.sample import Sample
from .._types import Array, Mask
from .reduced_model import ReducedModel
from .tangent import TangentSpace

MIN_SHELF = 8.0  # the growth from which an exponential of a variable may have faded
MIN_FADED_LENGTH = 0.25  # of a variable's scale: a line so long that it has all but no effect
MIN_OWN_SHARE = 0.9  # of a line's entries: that of a variable which it moves all but alone
MAX_SHELVES = 3  # variables that are tried
MAX_TIE = 1e-6  # of an active row's terms: a variable with a larger part cannot move alone
SHRINKAGE, FAR_SHRINKAGE = 0.8, 0.5  # of the way that is left; the latter while that is huge
NEAR_WAY = 1e2  # times the magnitude of its end, or 1: the way that is not huge
LAST_SHARE = 2e-2  # of that magnitude or of the whole way, at which a scan ends


def shelf_points(
    model: ReducedModel, space: TangentSpace, start: Sample, x0: Array, negligible: float
) -> Iterator[Sample]:
    """Yield points on the way back to x0, and from there to any bound behind it."""
    lagrangian = model.lagrangian
    problem, sample, x = lagrangian.problem, lagrangian.sample, lagrangian.sample.x
    is_open = np.where(x > 0, problem.upper, -problem.lower) == np.inf
    growth = np.minimum(np.abs(x), np.sign(x) * (x - x0))
    has_grown, is_faded = (growth > MIN_SHELF) & is_open, _faded(model)
    slopes = np.abs(start.gradient) * lagrangian.scales
    is_left = np.abs(x - x0) < MIN_FADED_LENGTH * lagrangian.scales
    if not is_left.all():  # or else the start was good, and every slope small
        is_faded |= is_left & (slopes > 0) & (slopes < negligible)
    ranks = (has_grown * growth / (growth.max() + 1) + is_faded) * ~space.held
    for j in np.argsort(-ranks)[: min(np.count_nonzero(ranks), MAX_SHELVES)]:
        unit = unit_vector(x.size, j)
        parts = sample.terms(unit * lagrangian.scales) - MAX_TIE * sample.terms(lagrangian.scales)
        if (parts[1:][space.rows] > 0).any():
            continue
        ends = [x0[j]] if has_grown[j] else []
        way = np.sign(x0[j] - x[j] if ends else -lagrangian.gradient[j]) or -np.sign(x[j])
        bound = problem.upper[j] if way > 0 else problem.lower[j]
        ends += [bound] if np.isfinite(bound) else [0.0] if way * x[j] < 0 else []
        least_way = 0.0 if has_grown[j] else MIN_FADED_LENGTH * lagrangian.scales[j]
        if not ends or abs(ends[-1] - x[j]) < least_way:
            continue
        for place in _places(x[j], ends):
            yield (near := lagrangian.probe(unit * (place - x[j])))
            if not lagrangian.rise_to(near) < negligible:
                break


def _faded(model: ReducedModel) -> Mask:
    """Return the variables that a level or a very long line has moved all but alone."""
    found = np.zeros(model.lagrangian.scales.size, dtype=bool)
    for line in model.lines:
        lengths = np.abs(line.move) / model.lagrangian.scales
        is_alone = lengths.max() > MIN_OWN_SHARE * lengths.sum()
        if is_alone and (line.is_flat or lengths.max() > MIN_FADED_LENGTH):
            found[lengths.argmax()] = True
    return found


def _places(start: float, ends: list[float]) -> Iterator[float]:
    """Close in on each end in turn."""
    for end in ends:
        left = start - end
        near = min(abs(left), NEAR_WAY * max(abs(end), 1.0))
        last = LAST_SHARE * min(abs(left), max(abs(end), MIN_SHELF))
        while abs(left) > last:
            left *= FAR_SHRINKAGE if abs(left) > near else SHRINKAGE
            yield end + left
        start = end
