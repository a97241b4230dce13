"""Put a minimum of the violation to the same second-order test as a minimum of the objective."""

import numpy as np

from .._linalg.arrays import irregular
from .._problem.evaluation.function import Function
from .._problem.points import differentiated
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .certificate import Certifier
from .kkt import Tolerances
from .outcome import Ending, Outcome

WELL_ABOVE = 30.0  # standard deviations of noise: a smaller violation shows no conflict
PLATEAU_LENGTHS = 2.0 ** np.arange(-2, 20)  # times the variables' scales
TOLERANCES = Tolerances(1e-3)  # a smaller relative fall of the violation is no way out


def less_infeasible(problem: Problem, sample: Sample, weights: Array) -> Array | None:
    """Return a point with a clearly lower violation, in the 2-norm of these weights, if any shows.

    There is one beside a maximum or a saddle, and along a variable in huge units.
    """

    def excess(rows: Array) -> Array:
        return weights * (rows - rows.clip(problem.row_lower, problem.row_upper))

    def violation(x: Array) -> float:
        return float(np.linalg.norm(excess(problem.evaluate(x).rows)))

    def slopes(near: Sample) -> Array:
        return near.jacobian.T.dot(weights * excess(near.rows)) / np.linalg.norm(excess(near.rows))

    def gradient(x: Array) -> Array:
        return np.nan * x if (near := differentiated(problem, x)) is None else slopes(near)

    function = Function("fun", violation, None if problem.differences else gradient, size=1)
    whole = Problem(function, [], problem.lower, problem.upper)
    whole.estimates, whole.is_sparse = problem.estimates.scales_only(), problem.is_sparse
    value = float(np.linalg.norm(excess(sample.rows)))
    here = Sample(sample.x, value, np.zeros(0), slopes(sample), whole.stacked([]))
    candidate = Outcome.without_multipliers(Ending.STALLED, here, "")
    lower = Certifier(whole, here, TOLERANCES, origin=None).judge(candidate).lower
    lower = lower or _beyond_plateau(whole, here)
    return None if lower is None else lower.x


def _beyond_plateau(whole: Problem, here: Sample) -> Sample | None:
    """Move all the variables up, and then down, ever farther while the violation stays level."""
    generic = irregular(here.x.size) * whole.scales(here.x)
    for direction in generic, -generic:
        for length in PLATEAU_LENGTHS:
            near = whole.probe(whole.region.clip(here.x + length * direction))
            if near.value < (1 - TOLERANCES.optimality) * here.value:
                return near
            if not near.value < (1 + TOLERANCES.optimality) * here.value:
                break
    return None


def is_above_noise(problem: Problem, sample: Sample) -> bool:
    """Return whether some row's violation is far more than its noise."""
    noise = problem.estimates.noise
    least = 0.0 if noise is None else WELL_ABOVE * noise.deviation[1:]
    return bool((problem.violations(sample.rows) > least).any())
