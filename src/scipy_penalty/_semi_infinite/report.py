"""Build the result, with each family's rows cut down to its active points."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.spatial.distance import cdist

from .._engine.outcome import Ending, Outcome
from .._linalg.arrays import largest, row_maxima
from .._problem.problem import Sample
from .._types import TINY, Array
from .polish import Dips
from .run import Run
from .scan import distinct
from .subproblem import Rows, Subproblem

ACTIVE_SLACK = 1e-4  # relative; a row with more is not active, whatever its multiplier
SAME_CONTACT = 1e-3  # active rows that are nearer than this share one point's multiplier


def report(run: Run, outcome: Outcome, message: str | None = None) -> OptimizeResult:
    """Return the result for an outcome of the run's current subproblem, and its latest dips."""
    outcome = _condensed(run, outcome)
    problem = run.problem
    for rows in problem.rows:
        function = problem.constraints[rows.family.index].function
        function.nfev, function.njev = rows.family.nfev, rows.family.njev
    result = run.call.result(outcome, message)
    result["semi_infinite"] = [
        _entry(rows, dips, outcome.multipliers[problem.part(rows)])
        for rows, dips in zip(problem.rows, run.dips, strict=True)
    ]
    violation = max(result.maxcv, *(dips.violation for dips in run.dips))
    result.update(maxcv=violation, constr_violation=violation)
    return result


def _entry(rows: Rows, dips: Dips, multipliers: Array) -> OptimizeResult:
    family = rows.family
    worst = dips.points[:1] if len(dips) else np.zeros((1, family.dimension))
    return OptimizeResult(
        index=family.index,
        violation=dips.violation,
        t=family.to_box(worst)[0],
        points=family.to_box(rows.points),
        multipliers=multipliers.copy(),
    )


def _condensed(run: Run, outcome: Outcome) -> Outcome:
    """Pose the subproblem of the active points, and return the outcome in its terms.

    After a failure the worst point joins them if it is broken, so that the message can name it.
    """
    problem, sample = run.problem, outcome.sample
    values = [sample.rows[part] for part in problem.slices]
    multipliers = [outcome.multipliers[part] for part in problem.slices]
    mixtures = [sparse.eye_array(each.size) for each in values]
    active = []
    for rows, dips in zip(problem.rows, run.dips, strict=True):
        family, index = rows.family, rows.family.index
        mixture = _contacts(problem, rows, outcome)
        points = (mixture @ rows.points).clip(0, 1)
        worst = dips.points[: int(outcome.ending is not Ending.SOLVED and dips.violation > 0)]
        if len(worst) and not (cdist(worst, points) < SAME_CONTACT**2).any():
            points = np.vstack([points, worst])
            mixture = np.vstack([mixture, np.zeros(len(rows.points))])
        order = np.lexsort(points.T[::-1])
        active.append(Rows(family, points[order]))
        mixtures[index] = sparse.coo_array(mixture[order])
        multipliers[index] = (mixture[order] > 0) @ multipliers[index]
        values[index] = active[-1].values(sample.x)
    condensed = Sample(sample.x, sample.value, np.concatenate(values), sample.gradient)
    if sample.jacobian is not None:
        condensed.jacobian = sparse.block_diag(mixtures, format="csr") @ sample.jacobian
    residuals = outcome.residuals
    if residuals is not None and outcome.ending is not Ending.SOLVED and not run.holds(sample):
        residuals = replace(residuals, violation=np.inf)
    run.pose(active)
    return replace(
        outcome, sample=condensed, multipliers=np.concatenate(multipliers), residuals=residuals
    )


def _contacts(problem: Subproblem, rows: Rows, outcome: Outcome) -> Array:
    """Return a matrix whose rows average the active rows of each contact, by their multipliers.

    The smooth methods leave a little multiplier on every row. A row is active if its share of the
    multipliers is larger than its relative slack.
    """
    sample, part = outcome.sample, problem.part(rows)
    multipliers = outcome.multipliers[part]
    sizes, sides = np.abs(multipliers), np.sign(multipliers)
    if sample.jacobian is None or not sizes.any():
        return np.zeros((0, sizes.size))
    scales = row_maxima(sample.jacobian[part], problem.sizes(sample.x)) + TINY
    slack = rows.family.margins(sample.rows[part], sides) / scales
    active = np.flatnonzero(
        (sizes > 0) & (slack < np.minimum(sizes / largest(sizes), ACTIVE_SLACK))
    )
    active = active[np.argsort(-sizes[active])]
    places = np.c_[rows.points, sides][active]
    centres = places[distinct(places, SAME_CONTACT)]
    mixture = np.zeros((len(centres), sizes.size))
    if active.size:
        mixture[cdist(centres, places).argmin(axis=0), active] = sizes[active]
    return mixture / mixture.sum(axis=1, keepdims=True)
