"""The subgradient by which a point on a kink is tested: a convex combination of its pieces'."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import largest, rescaled, row_maxima
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.kinks.bundle import Tangent, margins_at
from .._step.kinks.cutting_planes import CutStep
from .._step.scaling import ScaledProblem
from .._types import Array, Mask

DISTINCT = 1e-3  # the relative difference between gradients that shows two pieces
SUBGRADIENT_ERROR = 3e-6  # relative: what sampling the gradients beside x leaves in a combination
DIFFERENCED_ERROR = 3e-5  # the same, if they are differences with short steps
HAIR = 100.0  # times a variable's distance to its bound: the move over which they must differ


@dataclass(frozen=True, slots=True)
class Kink:
    """What a sample's derivatives were combined from."""

    outputs: tuple[int, ...]  # whose pieces differ; 0 is the objective
    gap: float  # the cuts' linearisation errors at x, weighted as in the Lagrangian
    spread: Array  # the mean distance of the objective's pieces' gradients from their combination
    ridges: Array  # the differences between the gradients of pieces that meet, as rows
    error: float  # the relative error to allow in the combined gradient
    held: Mask | bool = False  # the variables that rest on breakpoints, in place of their ridges

    @property
    def is_sharp(self) -> bool:
        """Whether any direction leads across it."""
        return bool(len(self.ridges) or np.any(self.held))


def subgradient_error(problem: Problem) -> float:
    """Return the relative error to allow in a combination of gradients."""
    return DIFFERENCED_ERROR if problem.differences else SUBGRADIENT_ERROR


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
    to_bounds = np.minimum(sample.x - problem.lower, problem.upper - sample.x)
    scales = problem.scales(sample.x)
    reach = np.minimum(scales, HAIR * to_bounds)
    is_kinked = (spread * reach).max(axis=1) > DISTINCT * (np.abs(slopes) * scales).max(axis=1)
    ridges = (pieces - slopes[outputs])[is_kinked[outputs]]
    forces = np.abs(np.append(1.0, step.multipliers))[held.owners] * step.weights
    # The model takes the point's own cuts as exact, but they too may come from beside it.
    own, centre = tangents[0], scaled.point(sample)
    errors = own.margins + own.normals.dot(centre.x - own.point.x) - margins_at(centre)
    gaps = np.where(held.tangents == 0, np.abs(errors)[held.owners], held.gaps)
    gap = forces.dot(gaps) / scaled.objective_factor
    return (
        replace(sample, gradient=slopes[0], jacobian=problem.stacked([slopes[1:]])),
        Kink(tuple(is_kinked.nonzero()[0].tolist()), gap / margin, spread[0], ridges, error),
    )


class Sides(NamedTuple):
    """Two samples in which some variables are just before their breakpoints, and just past them."""

    inside: Sample
    across: Sample

    def jumps(self, multipliers: Array) -> Array:
        """Return the change in the Lagrangian's gradient."""
        return self.across.lagrangian_gradient(multipliers) - self.inside.lagrangian_gradient(
            multipliers
        )


def combined_across(
    problem: Problem, sample: Sample, sides: Sides, multipliers: Array
) -> tuple[Sample, Kink]:
    """Return the sample with each derivative mixed from both sides of its variable's breakpoint.

    Each weight makes the Lagrangian's derivative least. As at a bound, what a variable could gain
    on the way to its breakpoint counts as a gap.
    """
    (inside, across), scales = sides, problem.scales(sample.x)
    slopes, rises = sample.lagrangian_gradient(multipliers), sides.jumps(multipliers)
    held = (across.x != inside.x) & (slopes * rises < 0)
    weights = np.where(held, np.minimum(-slopes / rises, 1.0), 0.0)
    jumps, row_jumps = across.gradient - inside.gradient, across.jacobian - inside.jacobian
    turns = np.append(largest(jumps * scales * held), row_maxima(row_jumps, scales * held))
    sizes = np.append(largest(sample.gradient * scales), row_maxima(sample.jacobian, scales))
    outputs = tuple((turns > DISTINCT * sizes).nonzero()[0].tolist())
    mixed = replace(
        sample,
        gradient=sample.gradient + weights * jumps,
        jacobian=sample.jacobian + rescaled(row_jumps, np.ones(sample.rows.size), weights),
    )
    gap = largest(weights * rises * (across.x - sample.x))
    spread = 2 * weights * (1 - weights) * np.abs(jumps)
    return mixed, Kink(
        outputs, gap, spread, np.zeros((0, scales.size)), subgradient_error(problem), held
    )
