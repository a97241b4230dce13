"""SIRedAl, as published: an exact penalty over frozen points, minimised by Nelder-Mead.

The source is Mota (2010), *Um método de redução para programação semi-infinita não linear baseado
numa técnica de penalidade exacta*. ``docs/semi-infinite.md`` lists where we correct it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from scipy.linalg import norm

from .._engine.lone_point import judge_sample
from .._linalg.arrays import largest
from .._problem.probing.roughness import with_noise
from .._problem.sample import Sample
from .._types import Array
from .._verdict.outcome import Ending, Outcome
from .lower_level.scan import make_scan
from .run import Run
from .subproblem import Rows, Subproblem

NAME = "siredal"
ITERATIONS = 200  # the default `maxiter`
STEP_TOLERANCE = 1e-3  # the thesis's epsilon
CROSSOVER = 0.1  # the violation above which the quadratic weight is the one that grows
GROWTH = 10.0  # of the rivals' weight
LEVELS = 10  # of the stabilising grid, on each axis
MOST_GRID_POINTS = 1000  # the thesis stops at two dimensions; beyond them we use a Sobol set
INNER_TOLERANCE = 1e-9  # the thesis gives none
MOST_WEIGHT = 1e30  # the objective has long been lost in the penalty's rounding
RUNAWAY = 1e10  # times the size of x: the penalised function has no minimum


@dataclass(frozen=True, slots=True)
class Penalty:
    """``mu * theta + nu * theta² / 2``, where theta is a `measure` of the violations.

    The thesis's proposal, that of Price and Coope (1990), has nu > 0. Its rivals have nu = 0.
    """

    measure: Callable[[Array], float]
    nu: float = 0.0
    mu: float = 1.0

    def __call__(self, violations: Array) -> float:
        theta = self.measure(violations)
        return theta * (self.mu + self.nu * theta / 2)

    def raised(self, theta: float, variables: int) -> "Penalty":
        """Return the penalty for after an infeasible iterate."""
        if not self.nu:
            return replace(self, mu=GROWTH * self.mu)
        slope = max(variables, 2) * (self.mu + self.nu * theta)
        return replace(self, mu=slope) if theta <= CROSSOVER else replace(self, nu=slope / theta)


PENALTIES = {
    "price-coope": Penalty(np.max, nu=1.0),
    "sum": Penalty(np.sum),
    "squares": Penalty(lambda violations: violations.dot(violations)),
    "max": Penalty(np.max),
}


def solve_by_siredal(run: Run, penalty: Penalty) -> tuple[Outcome, str | None]:
    """Return the outcome, with a message if the usual one would not explain it."""
    monitor, tolerance = run.monitor, run.tolerances.feasibility
    run.search(run.x0)
    sample = _posed_at(run, run.x0)
    theta = largest(_violations(run.problem, sample))
    if not (np.isfinite(sample.value) and np.isfinite(sample.rows).all()):
        return Outcome.without_multipliers(Ending.UNDEFINED, sample, NAME), None
    if theta > tolerance:
        penalty = replace(penalty, mu=max(abs(sample.value) / theta, 1.0))
    while (ending := monitor.exhausted()) is None and max(penalty.mu, penalty.nu) < MOST_WEIGHT:
        earlier, x = sample.x, _minimise(run, penalty, sample.x)
        if ran_away := largest(x) > RUNAWAY * max(largest(earlier), 1.0):
            x = earlier
        run.search(x)
        sample = _posed_at(run, x)
        if monitor.record(sample, partial(np.zeros, sample.rows.size), NAME):
            ending = Ending.CALLBACK
            break
        theta = largest(_violations(run.problem, sample))
        if theta > tolerance or ran_away:
            penalty = penalty.raised(theta, x.size)
        elif norm(x - earlier) <= STEP_TOLERANCE * max(norm(x), STEP_TOLERANCE):
            if run.check(sample, densely=True):
                return _certified(run, sample)
            sample = _posed_at(run, x)
    outcome = Outcome.without_multipliers(ending or Ending.STALLED, sample, NAME)
    if ending is not None:
        return outcome, None
    return outcome, (
        f"SIRedAl's penalty weight passed {MOST_WEIGHT:.0e} without giving a feasible minimum "
        f"(violation {theta:.1e}, tolerance {tolerance:.0e}). Check that the problem is feasible "
        "and bounded, or leave `variant` out."
    )


def _posed_at(run: Run, x: Array) -> Sample:
    """Pose the problem on the latest dips and the stabilising grid, and evaluate it."""
    rows = []
    for level, dips in zip(run.levels, run.dips, strict=True):
        family, dimension = level.family, level.family.dimension
        grid = make_scan(dimension, min(LEVELS**dimension, MOST_GRID_POINTS)).points
        grid = grid[np.isfinite(family.defined_values(x, grid))]
        rows.append(Rows(family, np.vstack([dips.points, grid])))
    sample = run.pose(rows).evaluate(x)
    run.monitor.offer(
        run.problem, partial(Outcome.without_multipliers, Ending.STALLED, sample, NAME)
    )
    return sample


def _violations(problem: Subproblem, sample: Sample) -> Array:
    """Return the violation of each finite row, and the largest of each family."""
    violations = problem.violations(sample.rows)
    parts = [violations[part] for part in problem.slices]
    for rows in problem.rows:
        parts[rows.family.index] = parts[rows.family.index].max(initial=0.0, keepdims=True)
    return np.concatenate(parts)


def _minimise(run: Run, penalty: Penalty, x: Array) -> Array:
    """Return the minimiser of the penalised objective, or the best point when a budget ends."""
    problem = run.problem

    def penalised(x: Array) -> float:
        sample = problem.evaluate(x)
        value = sample.value + penalty(_violations(problem, sample))
        return value if np.isfinite(value) else np.inf

    def watch(_: Any) -> None:
        if run.monitor.exhausted() is not None:
            raise StopIteration

    return scipy.optimize.minimize(
        penalised,
        x,
        method="Nelder-Mead",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        callback=watch,
        options={"xatol": INNER_TOLERANCE, "fatol": INNER_TOLERANCE},
    ).x


def _certified(run: Run, sample: Sample) -> tuple[Outcome, str | None]:
    """Put the point at which SIRedAl stops to the test that every method must pass."""
    problem = run.problem
    problem.estimates = replace(problem.estimates, is_central=True)
    if not problem.differentiate(sample):
        return Outcome.without_multipliers(Ending.STALLED, sample, NAME), None
    problem.estimates = with_noise(problem, sample)
    outcome = judge_sample(problem, sample, run.tolerances, method=NAME)
    if outcome.success:
        return outcome, None
    return outcome, (
        f"SIRedAl's steps became small at a feasible point, but its relative optimality error is "
        f"{outcome.measured.worst:.1e} (tolerance {run.tolerances.optimality:.0e}). Loosen `tol`, "
        "or go on from this x without `variant`."
    )
