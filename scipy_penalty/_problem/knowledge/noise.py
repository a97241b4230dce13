"""Measure how noisy a function is, after Moré and Wild (2011), *Estimating computational noise*."""

import numpy as np

from ..._linalg.arrays import irregular
from ..._types import TINY, Array
from ..problem import Problem

NODES = np.array([0.0, 0.13, 0.29, 0.41, 0.59, 0.71, 0.83, 1.0])  # uneven: rounding is periodic
DEGREE = 3  # of the polynomial that stands for the function itself
FREEDOMS = NODES.size - DEGREE - 1  # that its fit leaves to the noise
SPANS = (1e-5, 1e-3, 1e-1)  # relative; the wider ones are for a function that stays constant
WIDE_SPAN = 0.1  # the move over which the function's own variation is measured
WIDE_NODES = NODES[[0, 3, -1]]  # both ends, and one between in case they are level
WORST_PRECISION = 1e-4  # beyond this, longer steps would measure no derivative at all
QUIETER = 1e3  # the least fall in the noise that is believed, since a measurement can be lucky


def learn_noise(problem: Problem, x: Array) -> None:
    """Measure each function's noise at x. From then on, differences are central."""
    known = problem.known
    noise, relative = _measured(problem, x, known.sizes(x))
    rows = {f: slice(part.start + 1, part.stop + 1) for f, part in problem.rows_of.items()}
    for function, part in (rows | {problem.objective: slice(1)}).items():
        if not function.linear:
            assumed, worst = known.precision(function), relative[part].max(initial=0.0)
            is_luck = assumed / QUIETER < max(worst, function.resolution) < assumed
            known.note_noise(function, noise[part], assumed if is_luck else float(worst))


def noise_has_fallen(problem: Problem, x: Array) -> bool:
    """Measure the noise again, and return whether the differences' steps were far too long for it.

    A singularity, such as that of ``x log x`` at a bound, looks like noise only from nearby.
    """
    precision = problem.known.precision
    assumed = {f: p for f in problem.differences if (p := precision(f)) > QUIETER * f.resolution}
    if not (assumed and problem.known.is_noisy):
        return False
    learn_noise(problem, x)
    return any(precision(function) < earlier for function, earlier in assumed.items())


def _measured(problem: Problem, x: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the scatter of each value about a cubic along a line, and the worst relative one."""
    shares, region = irregular(x.size), problem.region

    def along(span: float, nodes: Array) -> Array:
        direction = shares * region.fitted(x, span * sizes)
        if region.guards and not region.admits(x + direction):
            direction += region.inward(x, span * sizes) * np.sqrt(x.size)
        samples = [Problem.evaluate(problem, region.clip(x + t * direction)) for t in nodes]
        return np.array([np.append(sample.value, sample.rows) for sample in samples])

    wide = along(WIDE_SPAN, WIDE_NODES)
    variation = np.nan_to_num(np.ptp(wide, axis=0), posinf=0.0) / WIDE_SPAN
    noise, unresolved = np.zeros(variation.size), np.ones(variation.size, dtype=bool)
    basis = np.linalg.qr(np.vander(NODES, DEGREE + 1))[0]
    for span in SPANS:
        changes = np.nan_to_num(along(span, NODES) - wide[0], posinf=0.0, neginf=0.0)
        scatter = np.linalg.norm(changes - basis @ (basis.T @ changes), axis=0) / FREEDOMS**0.5
        noise[unresolved] = scatter[unresolved]
        unresolved &= ~changes.any(axis=0) & (variation > 0)
        if not unresolved.any():
            break
    return noise, np.minimum(noise / (variation + TINY), WORST_PRECISION) * (variation > 0)
