"""Find the rows and bounds that contradict each other.

By Farkas's lemma, linear inequalities are inconsistent when a non-negative mixture of them has no
normal but is still violated. Non-negative least squares finds such a mixture among the linearised
limits, and a deletion filter (Chinneck, 2008, *Feasibility and Infeasibility in Optimization*)
removes every member that the conflict does not need.
"""

import numpy as np

from ..._compat import nnls
from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._types import TINY, Array, Indices
from .limits import linearised_limits

MOST_CONFLICTS = 3  # more would make the message too long to read
MOST_CANDIDATES = 300  # the most violated or nearest limits; the search is dense in them
MOST_ENTRIES = 5_000_000  # of that dense matrix
FAR = 100.0  # times the variables' sizes: a linearisation means nothing at that distance
TELLING = 30.0  # a conflict puts its cure this much farther away than that of any single row
SLIGHT = 1e-6  # of the largest weight: such members come from rounding, and are deleted together
MOST_DELETIONS = 20  # of single members, the lightest first; each costs a fit
FIT_STEPS = 20  # for each limit; the 3 that `nnls` allows by default can run out


def find_conflicts(problem: Problem, sample: Sample) -> list[Indices]:
    """Return separate sets of rows that cannot hold together near a differentiated sample.

    The bounds of x[j] count as row ``m + j``. The list is empty if the sample shows no conflict.
    """
    limits = linearised_limits(problem, sample)
    lengths = np.maximum(limits.slopes, np.abs(limits.slacks)) + TINY
    chosen = np.argsort(limits.slacks / lengths, kind="stable")[:MOST_CANDIDATES]
    normals = limits.normals[chosen]
    involved = np.unique(normals.indices)
    if involved.size * chosen.size > MOST_ENTRIES:
        return []
    columns = (
        np.vstack([normals[:, involved].toarray().T, -limits.slacks[chosen]]) / lengths[chosen]
    )
    origins = limits.origins[chosen]
    conflicts: list[Indices] = []
    while len(conflicts) < MOST_CONFLICTS and (members := _one_conflict(columns)).size:
        conflicts.append(np.unique(origins[members]))
        rest = ~np.isin(origins, conflicts[-1])
        columns, origins = columns[:, rest], origins[rest]
    return sorted(conflicts, key=min)


def _one_conflict(columns: Array) -> Indices:
    distance, weights = _distance_to_cure(columns)
    members = weights.nonzero()[0]
    if not distance > TELLING * columns[-1].max(initial=0.0):
        return members[:0]
    slight = members[weights[members] < SLIGHT * weights.max()]
    for deleted in slight, *members[np.argsort(weights[members])[slight.size :][:MOST_DELETIONS]]:
        others = np.setdiff1d(members, deleted)
        if _distance_to_cure(columns[:, others])[0] > min(distance / 2, FAR):
            members = others
    return members


def _distance_to_cure(columns: Array) -> tuple[float, Array]:
    """Return the length of the shortest move that meets the limits, and their weights in it.

    A column holds a limit's normal above its violation. This is least-distance programming, as in
    chapter 23 of Lawson and Hanson (1974), *Solving Least Squares Problems*.
    """
    unit = columns[-1].max(initial=0.0)
    if not unit > 0:
        return 0.0, np.zeros(columns.shape[1])
    scaled, target = columns.copy(), np.zeros(len(columns))
    scaled[-1], target[-1] = columns[-1] / unit, 1.0
    try:
        weights = nnls(scaled, target, maxiter=FIT_STEPS * columns.shape[1])[0]
    except RuntimeError:  # it cycled, which leaves no evidence either way
        return 0.0, np.zeros(columns.shape[1])
    mixture = columns @ weights
    return float(mixture[-1] / (np.linalg.norm(mixture[:-1]) + TINY)), weights
