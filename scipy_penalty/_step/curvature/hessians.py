"""The Lagrangian's Hessian: the parts that are given, and coloured differences for the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._compat import diagonal_array
from ..._linalg.arrays import all_finite, irregular, largest
from ..._linalg.repeated_sum import RepeatedSum
from ..._problem.derivatives.differences import DETECTION_STEP
from ..._problem.derivatives.sparsity import Colouring, detect_pattern
from ..._problem.evaluation.function import Function
from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._types import ROUNDING, Array, Indices, Mask, Matrix

WIDEST_ROW = 40  # of a Hessian that is worth colouring
MOST_DENSE_ROWS = 10  # such as a free final time; each costs one product
SAMPLED_COLUMNS = 0.53, 0.21, 0.79  # of the way along: if all are dense, so is the whole
FIRST_CHECK = 4  # the Hessian that is first tested against one more product
CHECK_SPACING = 3  # the next test is this many times later: a pattern that held seldom fails
MISMATCH = 1e-2  # a missed entry smaller than this does not slow Newton's method
# The step is this power of the precision, which balances truncation against noise.
GRADIENT_POWER, VALUE_POWER = 1 / 2, 1 / 4  # for a difference of gradients, and of differences
BASE_SEED, MOVE_SEED = 1, 2  # of a detection, so that its offset and its move are not parallel


def _given_terms(problem: Problem, x: Array, multipliers: Array) -> list[Any]:
    """Return the terms that the user gives, each a matrix or a LinearOperator."""
    weighted = problem.weighted_functions(multipliers)
    given = [(function, y) for function, y in weighted if function.hess is not None]
    if given and not problem.objective.is_at(x):
        problem.visit(x)
    return [function.hessian(x, y) for function, y in given]


def given_hessian(problem: Problem, x: Array, multipliers: Array) -> Array:
    """Return the sum of the given terms as an ndarray."""
    terms = list(map(_as_array, _given_terms(problem, x, multipliers)))
    return sum(terms[1:], terms[0].copy()) if terms else np.zeros((x.size, x.size))


def has_all_hessians(problem: Problem) -> bool:
    """Return whether every nonlinear function comes with its Hessian."""
    return all(f.hess is not None or f.linear or not f.size for f in problem.functions)


def exact_product(problem: Problem, x: Array, multipliers: Array) -> Callable[[Array], Array]:
    """Return the product with the sum of the given terms."""
    terms = _given_terms(problem, x, multipliers)
    return lambda move: sum((term.dot(move) for term in terms), 0.0 * move)


def _as_array(term: Any) -> Array:
    if type(term) is np.ndarray:
        return term
    if isinstance(term, LinearOperator):
        return np.array([term.matvec(column) for column in np.eye(term.shape[0])], dtype=float)
    return term.toarray()


def _given_matrices(terms: list[Any]) -> list[Matrix]:
    """Return the terms that are not operators, in CSR form."""
    matrices = (term for term in terms if not isinstance(term, LinearOperator))
    return [term if type(term) is sparse.csr_array else sparse.csr_array(term) for term in matrices]


class SparseHessians:
    """Builds the whole Hessian as a sparse matrix, from products for the terms that need them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._sum = problem, RepeatedSum()
        self._colouring: Colouring | None = None
        self._dense_rows: Indices = np.zeros(0, dtype=int)
        self._mirror: Indices = np.zeros(0, dtype=int)  # of each entry, across the diagonal
        self._built, self._next_check = 0, FIRST_CHECK
        unknown = [f for f, _ in problem.weighted_functions(problem.row_lower) if f.hess is None]
        differenced = [problem.differences[f] for f in unknown if f in problem.differences]
        # Differences of differences are affordable, and sparse, only when those are coloured.
        self._possible = all(differences.is_coloured for differences in differenced)
        # With only operators to multiply by, a step of any length is exact.
        precision = max(map(problem.precision, unknown), default=1.0)
        self._step = precision ** (VALUE_POWER if differenced else GRADIENT_POWER)
        self._has_unknown = bool(unknown)
        # Differenced Jacobians change by their own noise, which secants would take for curvature.
        self.can_be_learnt = self._has_unknown and not differenced
        self.is_out_of_reach = not self._possible and len(unknown) == len(
            problem.weighted_functions(problem.row_lower)
        )
        self.difference_error = precision**GRADIENT_POWER

    def given(self, sample: Sample, multipliers: Array) -> list[Matrix] | None:
        """Return the terms that the user gives, in CSR form; or None if one is an operator."""
        parts = _given_terms(self._problem, sample.x, multipliers)
        matrices = _given_matrices(parts)
        return matrices if len(matrices) == len(parts) else None

    def matrix(self, sample: Sample, multipliers: Array) -> Matrix | None:
        """Return the Hessian in CSR form, or None if it is not sparse."""
        if not self._possible:
            return None
        parts = _given_terms(self._problem, sample.x, multipliers)
        matrices = _given_matrices(parts)
        if self._has_unknown or len(matrices) < len(parts):
            estimate = self._estimate(sample.x, multipliers, parts)
            if estimate is None:
                self._possible = False
                return None
            matrices.append(estimate)
        return self._sum(matrices)

    def _estimate(self, x: Array, multipliers: Array, parts: list[Any]) -> Matrix | None:
        if self._colouring is None and not self._detect(x, multipliers.size):
            return None
        steps = self._steps(x, self._step)
        respond, rounding = self._responder(x, multipliers, parts)
        estimate = self._assemble(respond, steps)
        self._built += 1
        if self._built == self._next_check:
            self._next_check *= CHECK_SPACING
            move = steps * irregular(x.size, self._built)
            allowed = MISMATCH * largest(abs(estimate) @ abs(move)) + rounding
            if largest(respond(move) - estimate @ move) > allowed:
                if not self._detect(x, multipliers.size):
                    return None
                estimate = self._assemble(respond, steps)
        return estimate if all_finite(estimate) else None

    def _steps(self, x: Array, relative: float) -> Array:
        lengths = relative * self._problem.scales(x)
        return self._problem.region.fitted(x, lengths) if self._has_unknown else lengths

    def _responder(
        self, x: Array, multipliers: Array, parts: list[Any]
    ) -> tuple[Callable[[Array], Array], float]:
        """Return the map from a move to the change in gradient of the terms that lack a matrix.

        With it comes the rounding error of such a change.
        """
        operators = [part for part in parts if isinstance(part, LinearOperator)]
        unknown = [
            (f, y) for f, y in self._problem.weighted_functions(multipliers) if f.hess is None
        ]
        base = self._gradient(unknown, x)

        def respond(move: Array) -> Array:
            change = self._gradient(unknown, self._problem.region.clip(x + move)) - base
            if operators:
                self._problem.visit(x)
            return sum((operator.matvec(move.copy()) for operator in operators), change)

        return respond, ROUNDING * (largest(base) + largest(multipliers))

    def _gradient(self, terms: list[tuple[Function, Array]], x: Array) -> Array:
        problem, total = self._problem, np.zeros(x.size)
        if terms and not problem.visit(x):
            return total + np.nan
        # The given derivatives come first, before any difference moves the model away from x.
        found = [(f.jacobian(x), weights) for f, weights in terms if f not in problem.differences]
        for differences in problem.difference_groups:
            group, weights = differences.group, np.zeros(differences.group.size)
            if members := [(f, y) for f, y in terms if f in group.parts]:
                for function, own in members:
                    weights[group.parts[function]] = own
                found.append((differences.jacobian(x, group.values(x), problem.estimates), weights))
        for jacobian, weights in found:
            if type(jacobian) is np.ndarray:
                total += weights.dot(jacobian)
            else:
                products = jacobian.data * np.repeat(weights, np.diff(jacobian.indptr))
                total += np.bincount(jacobian.indices, products, x.size)
        return total

    def _detect(self, x: Array, rows: int) -> bool:
        """Detect the pattern near x, with multipliers that hide no term. Return whether sparse."""
        n, region = x.size, self._problem.region
        lengths = DETECTION_STEP * self._problem.scales(x)
        base = x + irregular(n, BASE_SEED) * region.fitted(x, lengths)
        base = base if region.admits(base) else x
        multipliers = irregular(rows)
        parts = _given_terms(self._problem, base, multipliers)
        respond, _ = self._responder(base, multipliers, parts)
        move = irregular(n, MOVE_SEED) * self._steps(base, DETECTION_STEP)

        def changed(moved: Mask) -> Mask:
            return respond(move * moved) != 0

        samples = (np.arange(n) == int(place * n) for place in SAMPLED_COLUMNS)
        if all(np.count_nonzero(changed(one)) > WIDEST_ROW for one in samples):
            return False
        found = detect_pattern(changed, (n, n), WIDEST_ROW, MOST_DENSE_ROWS)
        if found is None:
            return False
        detected, dense_rows = found
        pattern = detected + detected.T
        if self._colouring is not None:
            pattern += self._colouring.pattern
        self._dense_rows = np.union1d(self._dense_rows, dense_rows)
        light = np.ones(n)
        light[self._dense_rows] = 0.0
        self._colouring = Colouring(diagonal_array(light) @ pattern @ diagonal_array(light))
        self._mirror = np.lexsort((self._colouring.rows, self._colouring.columns))
        return True

    def _assemble(self, respond: Callable[[Array], Array], steps: Array) -> Matrix:
        colouring, heavy, n = self._colouring, self._dense_rows, steps.size
        assert colouring is not None
        divisors = steps + (steps == 0)
        changes = [respond(steps * (colouring.colours == c)) for c in range(colouring.count)]
        entries = colouring.entries(np.array(changes)) / divisors[colouring.columns]
        estimate = colouring.matrix((entries + entries[self._mirror]) / 2)
        if not heavy.size:
            return estimate
        rows = np.array([respond(steps * (np.arange(n) == j)) / divisors[j] for j in heavy])
        rows[:, heavy] /= 2  # these entries come back through the transpose
        place = np.repeat(heavy, n), np.tile(np.arange(n), heavy.size)
        border = sparse.csr_array((rows.ravel(), place), shape=(n, n))
        return estimate + border + border.T
