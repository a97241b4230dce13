"""The subgradient by which a point on a kink is tested: a convex combination of its pieces'."""

from dataclasses import dataclass, replace

import numpy as np

from .._problem.sample import Sample
from .._step.kinks.bundle import Tangent
from .._step.kinks.cutting_planes import CutStep
from .._step.scaling import ScaledProblem
from .._types import Array

DISTINCT = 1e-3  # the relative difference between gradients that shows two pieces
HAIR = 100.0  # times a variable's distance to its bound: the move over which they must differ


@dataclass(frozen=True, slots=True)
class Kink:
    """What a sample's derivatives were combined from."""

    outputs: tuple[int, ...]  # whose pieces differ; 0 is the objective
    gap: float  # the cuts' linearisation errors at x, weighted as in the Lagrangian
    spread: Array  # the mean distance of the objective's pieces' gradients from their combination
    ridges: Array  # the differences between the gradients of pieces that meet, as rows
    error: float  # the relative error to allow in the combined gradient


def combined(
    scaled: ScaledProblem,
    sample: Sample,
    tangents: list[Tangent],
    step: CutStep,
    error: float,
    margin: float,
) -> tuple[Sample, Kink]:
    """Return the sample with the combination of gradients that holds a step from it.

    The subgradient is allowed a relative `error`, and its gap `margin` times the tolerance.
    """
    problem, held, weights = scaled.problem, step.held, step.weights[:, None]
    rows = np.arange(sample.rows.size) if scaled.origin is None else scaled.origin
    outputs = np.append(0, 1 + rows)[held.owners]
    sources = {k: tangents[k].point.sample.slopes for k in set(held.tangents.tolist())}
    pieces = np.array([sources[k][i] for k, i in zip(held.tangents, outputs, strict=True)])
    slopes = sample.slopes
    slopes[outputs], spread = 0.0, np.zeros(slopes.shape)
    np.add.at(slopes, outputs, weights * pieces)
    np.add.at(spread, outputs, weights * np.abs(pieces - slopes[outputs]))
    # A gradient that differs only within a hair of a bound is a singularity's, as that of x log x.
    gaps = np.minimum(sample.x - problem.lower, problem.upper - sample.x)
    scales = problem.scales(sample.x)
    reach = np.minimum(scales, HAIR * gaps)
    is_kinked = (spread * reach).max(axis=1) > DISTINCT * (np.abs(slopes) * scales).max(axis=1)
    ridges = (pieces - slopes[outputs])[is_kinked[outputs]]
    forces = np.abs(np.append(1.0, step.multipliers))[held.owners] * step.weights
    gap = forces.dot(held.gaps) / scaled.objective_factor
    return (
        replace(sample, gradient=slopes[0], jacobian=problem.stacked([slopes[1:]])),
        Kink(tuple(is_kinked.nonzero()[0].tolist()), gap / margin, spread[0], ridges, error),
    )
