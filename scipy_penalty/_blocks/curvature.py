"""The Lagrangian's Hessian as a sum of small matrices, each learnt by itself.

This is the partitioned quasi-Newton method of Griewank and Toint (1982). One step teaches every
block at once, so the number of steps does not grow with the number of blocks. A term may be
concave where the sum is convex, hence symmetric rank-one updates rather than BFGS.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.sparse_kkt import SparseHessian
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.curvature.quasi_newton import FIRST_CURVATURE
from .._step.curvature.sources import CurvatureFactory
from .._step.scaling import Point, ScaledProblem
from .._types import EPSILON, Array, Indices, Matrix
from .structure import Structure

WIDEST = 500  # variables in a term; a dense matrix for more is slower than the engine's own choice
ANGLE = 1e-3  # the least cosine between a move and the error that it corrects
NOISE_MARGIN = 100.0  # times the error of a gradient: a smaller change teaches nothing
OFFSET_MARGIN = 4.0  # the same for the rounding of the objective's value, which is known better
NARROW = 6  # variables in a row: so few are learnt soonest in a matrix of their own
OVERLAP = 4  # such rows share one matrix if separate ones would take this many times more


@dataclass(frozen=True)
class DerivativeError:
    """The error to expect in first derivatives, for moves of the variables' own size."""

    relative: float  # to the derivatives themselves
    per_value: float  # of the objective, whose rounding a difference magnifies


def derivative_error_of(*problems: Problem) -> DerivativeError:
    """Return the worst error among these problems' functions."""
    relative, per_value = max(p.precision(p.objective) for p in problems), 0.0
    for problem in problems:
        for function, differences in problem.differences.items():
            precision = differences.precision(problem.estimates)
            step = precision ** (1 / 3 if differences.is_central(problem.estimates) else 1 / 2)
            relative = max(relative, precision / step)
            if function is problem.objective:
                per_value = EPSILON / step
    return DerivativeError(relative, per_value)


@dataclass
class _Term:
    """The curvature of one group of functions in some of the variables."""

    group: int  # 0 is the objective with the rows that have no term of their own
    columns: Indices
    matrix: Array | None = None  # in units of the variables' sizes; None until the first move


class PartitionedHessian:
    """An estimate of the Hessian of ``f - y @ c``, in the user's units.

    Parameters
    ----------
    labels : ndarray
        The block of each variable.
    structure : Structure
        Of the leading rows. Any others lie within one block.
    sizes : ndarray
        The size of each variable.
    """

    def __init__(self, labels: Indices, structure: Structure, sizes: Array) -> None:
        self._sizes = sizes
        self._terms = [_Term(0, np.flatnonzero(labels == label)) for label in np.unique(labels)]
        widths = np.diff(structure.pattern.indptr)
        is_narrow = (widths > 0) & (widths <= NARROW) & ~structure.is_linear
        self._apart = np.flatnonzero(structure.is_entangled | is_narrow)
        supports = [tuple(np.sort(row)) for row in structure.pattern[self._apart].tolil().rows]
        union = tuple(sorted(set().union(*supports)))
        if sum(len(support) ** 2 for support in set(supports)) > OVERLAP * len(union) ** 2:
            supports = [union] * len(supports)
        groups = {support: group for group, support in enumerate(dict.fromkeys(supports), 1)}
        self._terms += [
            _Term(group, np.array(support, dtype=int)) for support, group in groups.items()
        ]
        self._groups = np.array([groups[support] for support in supports], dtype=int)
        # A row that is alone in its group is learnt without its multiplier, which may change fast.
        self._alone = self._apart[np.bincount(self._groups)[self._groups] == 1]
        self._factors = np.ones(len(groups) + 1)
        widths = [term.columns.size for term in self._terms]
        self.width = max(widths)
        self._ends = np.cumsum(widths)[:-1]
        self._places = (
            np.repeat([term.group for term in self._terms], widths),
            np.concatenate([term.columns for term in self._terms]),
        )

    def learn(
        self, earlier: Sample, later: Sample, multipliers: Array, error: DerivativeError
    ) -> None:
        """Update each term from a move."""
        groups = np.zeros(multipliers.size, dtype=int)
        groups[self._apart] = self._groups
        self._factors[groups[self._alone]] = multipliers[self._alone]
        multipliers = multipliers.copy()
        multipliers[self._alone] = 1.0
        shape = self._groups.max(initial=0) + 1, multipliers.size
        if type(later.jacobian) is np.ndarray:
            weights = multipliers * (groups == np.arange(shape[0])[:, None])
        else:
            weights = sparse.csr_array((multipliers, (groups, np.arange(groups.size))), shape=shape)
        columns, is_main = self._places[1], self._places[0] == 0
        changes = (weights @ (earlier.jacobian - later.jacobian))[self._places]
        changes = changes + is_main * (later.gradient - earlier.gradient)[columns]
        terms = (abs(weights) @ abs(later.jacobian))[self._places]
        terms = terms + is_main * np.abs(later.gradient[columns])
        sizes = self._sizes[columns]
        entries = (later.x - earlier.x)[columns] / sizes, changes * sizes, terms * sizes
        for term, move, change, size in zip(
            self._terms, *(np.split(each, self._ends) for each in entries), strict=True
        ):
            if np.abs(move).max(initial=0.0) > NOISE_MARGIN * error.relative:
                offset = OFFSET_MARGIN * error.per_value * abs(later.value) * (term.group == 0)
                _update(term, move, change, NOISE_MARGIN * error.relative * size.max() + offset)

    def diagonal(self) -> Array:
        """Return the diagonal of the blocks' own terms, with inf for blocks yet to move."""
        diagonal = np.full(self._sizes.size, np.inf)
        for term in self._terms:
            if term.group == 0 and term.matrix is not None:
                diagonal[term.columns] = term.matrix.diagonal()
        return diagonal / self._sizes**2

    def dense(self, unknown: Array) -> Array:
        """Return the sum as an ndarray, with the diagonal `unknown` for blocks yet to move."""
        total = np.zeros((unknown.size,) * 2)
        for term in self._terms:
            if term.matrix is not None:
                total[term.columns[:, None], term.columns] += (
                    self._factors[term.group] * term.matrix
                )
            elif term.group == 0:
                total[term.columns, term.columns] += (unknown * self._sizes**2)[term.columns]
        return total / np.outer(self._sizes, self._sizes)

    def sparse(self, unknown: Array) -> Matrix:
        """Return the same in CSR form."""
        diagonal = np.zeros(unknown.size)
        rows: list[Indices] = [np.arange(unknown.size)]
        columns, entries = list(rows), [diagonal]
        for term in self._terms:
            if term.matrix is not None:
                across, down = term.matrix.nonzero()
                rows.append(term.columns[across])
                columns.append(term.columns[down])
                sizes = self._sizes[rows[-1]] * self._sizes[columns[-1]]
                entries.append(self._factors[term.group] * term.matrix[across, down] / sizes)
            elif term.group == 0:
                diagonal[term.columns] = unknown[term.columns]
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(entries), places), shape=(unknown.size,) * 2)


def _update(term: _Term, move: Array, change: Array, noise: float) -> None:
    """Make the term's matrix map `move` to `change`, unless it does so within the noise."""
    # A variable whose derivative never changes enters linearly, and keeps a row of exact zeros.
    is_curved = np.abs(change) > noise
    if term.matrix is None:
        length = move[is_curved] @ move[is_curved]
        mean = abs(move @ change) / length if length and term.group == 0 else 0.0
        term.matrix = np.diag(mean * is_curved)
    missing = (change - term.matrix @ move) * (is_curved | term.matrix.any(axis=0))
    if np.abs(missing).max() <= noise:
        return
    excess = missing @ move
    if excess**2 > ANGLE**2 * (missing @ missing) * (move @ move):
        term.matrix = term.matrix + np.outer(missing, missing) / excess
    else:  # Powell's symmetric update, which is never singular
        along = move / (move @ move)
        half = np.outer(missing - excess / 2 * along, along)
        term.matrix = term.matrix + (half + half.T)


def _unknown_curvature(scaled: ScaledProblem) -> Array:
    """Return the diagonal, in the user's units, with which the engine itself would start."""
    diagonal = np.zeros(scaled.problem.lower.size)
    free = slice(None) if scaled.free is None else scaled.free
    diagonal[free] = FIRST_CURVATURE / (scaled.objective_factor * scaled.units**2)
    return diagonal


def partitioned_curvature(estimate: PartitionedHessian) -> CurvatureFactory | None:
    """Return the engine's hook for an estimate, or None if its terms are too wide to pay."""
    if estimate.width > WIDEST:
        return None
    # Each descent starts afresh, since a spoilt estimate may be why the last one stalled.
    return lambda scaled, _: _Curvature(scaled, copy.deepcopy(estimate))


class _Curvature:
    """A `PartitionedHessian` in the engine's units."""

    is_convex = False

    def __init__(self, scaled: ScaledProblem, estimate: PartitionedHessian) -> None:
        self._scaled, self._estimate = scaled, estimate

    def hessian(self, point: Point, multipliers: Array) -> Any:
        scaled = self._scaled
        unknown = _unknown_curvature(scaled)
        if scaled.problem.is_sparse:
            return SparseHessian(scaled.own_hessian(self._estimate.sparse(unknown)))
        return scaled.own_hessian(self._estimate.dense(unknown))

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        scaled = self._scaled
        self._estimate.learn(
            earlier.sample,
            later.sample,
            scaled.user_multipliers(multipliers),
            derivative_error_of(scaled.problem),
        )
