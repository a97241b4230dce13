"""Build the result, with each family's rows cut down to its active points."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.spatial.distance import cdist

from .._compat import vstack
from .._linalg.arrays import dense, largest, row_maxima
from .._problem.sample import Sample
from .._types import TINY, Array
from .._verdict.outcome import Ending, Outcome
from .lower_level.polish import Dips
from .lower_level.scan import distinct
from .lower_level.search import SAME
from .run import Run
from .subproblem import Rows, Subproblem, alone

ACTIVE_SLACK = 1e-4  # relative; a row with more is not active, whatever its multiplier
SAME_CONTACT = 1e-3  # active rows that are nearer than this share one point's multiplier


def report(run: Run, outcome: Outcome, message: str | None = None) -> OptimizeResult:
    """Return the result for an outcome of the run's current subproblem, and its latest dips."""
    outcome = _condensed(run, outcome)
    result = run.call.result(outcome, message)
    rows, dips = max(
        zip(run.problem.rows, run.dips, strict=True), key=lambda pair: pair[1].violation
    )
    if outcome.ending is Ending.INFEASIBLE and dips.violation > 0:
        place = f"{rows.family.name} at {rows.family.place(dips.points[0])}"
        result["message"] += f" The worst semi-infinite row is {place}."
    return result


def own_fields(run: Run, outcome: Outcome) -> dict[str, Any]:
    """Return the fields that a semi-infinite result adds or corrects. No function is called."""
    problem = run.call.problem
    if not isinstance(problem, Subproblem):
        problem = Subproblem(problem, run.first_rows)
    for rows in problem.rows:
        function, family = run.call.problem.constraints[rows.family.index].function, rows.family
        function.nfev, function.njev, function.caught = family.nfev, family.njev, family.caught
    entries = [
        _entry(rows, dips, outcome.multipliers[problem.part(rows)])
        for rows, dips in zip(problem.rows, run.dips, strict=True)
    ]
    finite = problem.violations(outcome.sample.rows).max(initial=0.0)
    violation = max(float(finite), *(dips.violation for dips in run.dips))
    return {"semi_infinite": entries, "maxcv": violation, "constr_violation": violation}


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

    After a failure each family's worst point joins them, so that the message can name it.
    """
    problem, sample, failed = run.problem, outcome.sample, not outcome.success
    jacobian = sample.jacobian
    if jacobian is None:
        jacobian = sparse.csr_array((sample.rows.size, sample.x.size))
    values, multipliers, gradients = (
        [whole[part] for part in problem.slices]
        for whole in (sample.rows, outcome.multipliers, jacobian)
    )
    active = []
    for rows, dips in zip(problem.rows, run.dips, strict=True):
        family, index = rows.family, rows.family.index
        mixture = _contacts(problem, rows, outcome)
        points = (mixture @ rows.points).clip(0, 1)
        multipliers[index] = (mixture > 0) @ multipliers[index]
        gradients[index] = mixture @ gradients[index]
        worst = dips.points[:1]
        if failed and len(worst) and not (cdist(worst, points) < SAME).any():
            own = alone(run.base, [Rows(family, worst)], sample.x)[1].jacobian[-1:]
            points, multipliers[index] = np.vstack([points, worst]), np.r_[multipliers[index], 0]
            gradients[index] = np.vstack([gradients[index], dense(own)])
        active.append(Rows(family, points))
        values[index] = family.values(sample.x, points)
    condensed = Sample(sample.x, sample.value, np.concatenate(values), sample.gradient)
    if sample.jacobian is not None:
        stacked = vstack(gradients)
        condensed.jacobian = stacked if problem.is_sparse else stacked.toarray()
    residuals = outcome.residuals
    if failed and residuals is not None and not run.holds(sample):
        residuals = replace(residuals, violation=np.inf)
    run.pose(active).is_sparse = problem.is_sparse
    if (kink := outcome.kink) is not None:
        outputs = {_output_after(output, problem, run.problem) for output in kink.outputs}
        kink = replace(kink, outputs=tuple(sorted(each for each in outputs if each is not None)))
    return replace(
        outcome, sample=condensed, multipliers=np.concatenate(multipliers), residuals=residuals,
        kink=kink, least_infeasible=None,
    )  # fmt: skip


def _output_after(output: int, before: Subproblem, after: Subproblem) -> int | None:
    """Return an output's place in another subproblem: its family's nearest point, if any."""
    if not output:
        return 0
    index = next(i for i, rows in enumerate(before.slices) if output <= rows.stop)
    row = output - 1 - before.slices[index].start
    for old, new in zip(before.rows, after.rows, strict=True):
        if old.family.index == index:
            if not len(new.points):
                return None
            row = int(cdist(old.points[row : row + 1], new.points).argmin())
    return 1 + after.slices[index].start + row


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
    scales = row_maxima(sample.jacobian[part], problem.scales(sample.x)) + TINY
    slack = rows.family.margins(sample.rows[part], sides) / scales
    active = np.flatnonzero(
        (sizes > 0) & (slack < np.minimum(sizes / largest(sizes), ACTIVE_SLACK))
    )
    active = active[np.argsort(-sizes[active])]
    places = np.c_[rows.points, sides][active]
    centres = places[distinct(places, SAME_CONTACT)]
    centres = centres[np.lexsort(centres.T[::-1])]
    mixture = np.zeros((len(centres), sizes.size))
    if active.size:
        mixture[cdist(centres, places).argmin(axis=0), active] = sizes[active]
    return mixture / mixture.sum(axis=1, keepdims=True)
