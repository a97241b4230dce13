"""A fit as the engine's `Problem`: it sees the cost, while the residuals are differenced."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._linalg.arrays import filled, largest, row_maxima
from .._problem.derivatives.differences import Differences
from .._problem.estimates import Estimates
from .._problem.evaluation.function import Function
from .._problem.evaluation.group import Group
from .._problem.evaluation.region import Region
from .._problem.evaluation.rules import Caught
from .._problem.problem import ALWAYS_DENSE, Constraint, Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Matrix, OutOfEvaluations
from .linearisation import Linearisation
from .loss import LOSSES, Loss
from .squares import SumOfSquares

KEPT_RESIDUALS = 8  # points, since a line search looks about before it differentiates
KEPT_JACOBIANS = 3  # the same for the certificate, which may then return to the candidate
SAME_POINT = 2e-8  # a relative move over which a differenced Jacobian changes by its own error
LEAST_EFFECT = 1e-2  # of the largest: the change in the residuals that a variable's scale must make
MISJUDGED = 1e3  # a scale that is off by this factor has spoilt the first differences


def _forwarded(name: str) -> Any:
    """Return a property that is the residual function's attribute of this name."""
    return property(
        lambda cost: getattr(cost.residuals, name),
        lambda cost, value: setattr(cost.residuals, name, value),
    )


class Cost(Function):
    """The objective, whose counts and budget are those of the residual function."""

    nfev, njev, caught = _forwarded("nfev"), _forwarded("njev"), _forwarded("caught")
    budget, resolution = _forwarded("budget"), _forwarded("resolution")

    def __init__(self, residuals: Function, squares: SumOfSquares) -> None:
        self.residuals, self._squares = residuals, squares
        fun = partial(cost_of, residuals.call, squares.loss)
        super().__init__(
            "fun", fun, residuals.jac, size=1, rules=replace(residuals.rules, catch=())
        )
        self.call = fun
        self._recent: dict[bytes, Array] = {}
        self.linearisations: list[Linearisation] = []

    def values(self, x: Array) -> Array:
        self._recent[x.tobytes()] = found = self.residuals.values(x)
        if len(self._recent) > KEPT_RESIDUALS:
            del self._recent[next(iter(self._recent))]
        return filled(1, self._squares.loss.cost(found))

    def is_at(self, x: Array) -> bool:
        return self.residuals.is_at(x)

    def forget(self) -> None:
        self.residuals.forget()

    def jacobian(self, x: Array) -> Matrix:
        return self.linearise(x, self.residuals.jacobian(x)).gradient[None]

    def residuals_at(self, x: Array) -> Array:
        """Return the residuals, which costs a call unless x is a recent point."""
        if (key := x.tobytes()) not in self._recent:
            self.values(x)
        return self._recent[key]

    def known_residuals(self, x: Array, linearisation: Linearisation | None) -> Array:
        """Return a copy of them without a call: NaN if they have been forgotten."""
        if (found := self._recent.get(x.tobytes())) is None and linearisation is not None:
            found = linearisation.residuals
        return np.full(self.residuals.size, np.nan) if found is None else found.copy()

    def linearise(self, x: Array, jacobian: Matrix) -> Linearisation:
        """Keep the residuals' Jacobian at a point."""
        found = Linearisation(x, self.residuals_at(x), jacobian, self._squares.loss)
        self.linearisations = [found, *self.linearisations[: KEPT_JACOBIANS - 1]]
        return found


def cost_of(residuals: Callable[[Array], Any], loss: Loss, x: Array) -> Any:
    """Return the cost at x, by one call of the residuals."""
    returned = residuals(x)
    return returned if returned is Caught else loss.cost(np.asarray(returned, dtype=float).ravel())


class FitProblem(Problem):
    """A problem whose objective is a `Cost`.

    Attributes
    ----------
    trials : int
        The points that were tried, which is what SciPy's fits count. Differences are left out, and
        so are the probes that go with them.
    """

    objective: Cost

    def __init__(
        self, cost: Cost, squares: SumOfSquares, constraints: list[Constraint], lower: Array,
        upper: Array,
    ) -> None:  # fmt: skip
        self.squares, self._residuals = squares, cost.residuals
        self.trials, self._is_probing = 1, False
        super().__init__(cost, constraints, lower, upper)
        if squares.loss.rho in LOSSES.values():  # the caller's own loss might be negative
            self.least_value = 0.0
        self._has_scales = squares.x_scale is not None
        if squares.x_scale is not None:
            self.estimates = Estimates(squares.x_scale)

    @property
    def user_functions(self) -> list[Function]:
        return [self._residuals, *self.functions[1:]]

    def can_difference(self, function: Function) -> bool:
        return super().can_difference(self._residuals if function is self.objective else function)

    def use_differences(self, function: Function) -> None:
        if function is self.objective:
            self._residuals.jac, self.squares = None, replace(self.squares, jac=None)
            self.objective.linearisations = []
        super().use_differences(function)

    def known_curvature(self, sample: Sample) -> Callable[[Array], Array] | None:
        found = self.recent_linearisation(sample.x)
        return None if found is None else found.product

    def recent_linearisation(self, x: Array) -> Linearisation | None:
        """Return one that holds at x, without a call."""
        for found in self.objective.linearisations:
            if found.x is x or largest((found.x - x) / self.scales(x)) <= SAME_POINT:
                return found
        return None

    def linearisation(self, sample: Sample) -> Linearisation:
        """Return the one at a sample, which is differentiated again if it has been forgotten."""
        if (found := self.recent_linearisation(sample.x)) is not None:
            return found
        self.visit(sample.x)
        self.differentiate(Sample(sample.x, sample.value, sample.rows))
        return self.objective.linearisations[0]

    def evaluate(self, x: Array) -> Sample:
        if not (self.objective.is_at(x) or (self._is_probing and self.squares.jac is None)):
            if self.trials >= self.squares.max_nfev:
                raise OutOfEvaluations
            self.trials += 1
        return super().evaluate(x)

    def visit(self, x: Array) -> bool:
        is_counted = self.squares.jac is not None and not self.objective.is_at(x)
        if is_counted and self.trials >= self.squares.max_nfev:
            return False
        self.trials += 1 if is_counted else 0
        return super().visit(x)

    def probe(self, x: Array) -> Sample:
        self._is_probing = True
        try:
            return super().probe(x)
        finally:
            self._is_probing = False

    def differentiate(self, sample: Sample) -> bool:
        if self._has_scales:
            return super().differentiate(sample)
        x, widest, self._has_scales = sample.x, self.estimates.typical, True
        assumed = np.where(x == 0, widest, np.minimum(np.abs(x), widest))
        self.estimates = replace(self.estimates, typical=assumed)
        is_finite = super().differentiate(sample)
        typical = np.minimum(self._typical(x), widest) if is_finite else widest
        self.estimates = replace(self.estimates, typical=np.where(typical > 0, typical, widest))
        is_misjudged = largest(np.log(self.estimates.typical / assumed)) > np.log(MISJUDGED)
        return super().differentiate(sample) if self.differences and is_misjudged else is_finite

    def values_of(self, function: Function, sample: Sample) -> Array:
        if function is self._residuals:
            return self.objective.residuals_at(sample.x)
        return super().values_of(function, sample)

    def _typical(self, x: Array) -> Array:
        """Return each variable's magnitude as its scale, unless that hardly moves the fit."""
        first = self.objective.linearisations[0]
        transposed = first.jacobian.T
        transposed = transposed if type(transposed) is np.ndarray else transposed.tocsr()
        effects = row_maxima(transposed, np.ones(first.residuals.size)) + TINY
        change = max(largest(effects * x), largest(first.residuals))
        return np.maximum(np.abs(x), np.where(x == 0, 1.0, LEAST_EFFECT) * change / effects)

    def _points_key(self, function: Function) -> Hashable:
        return super()._points_key(self._residuals if function is self.objective else function)

    def _differences(self, group: Group, region: Region) -> Differences:
        if self.objective not in group.members:
            return super()._differences(group, region)
        members = [self._residuals if each is self.objective else each for each in group.members]
        places = self.outputs_of | {self._residuals: self.outputs_of[self.objective]}
        own = Group(members, self._residuals, leads=False)
        return _ResidualDifferences(own, region, self.failures, places)

    def _jacobians_in_order(self, sample: Sample) -> dict[Function, Matrix]:
        found = super()._jacobians_in_order(sample)
        if self._residuals in found:
            linearisation = self.objective.linearise(sample.x, found[self._residuals])
            found[self.objective] = linearisation.gradient[None]
        return found

    def _prefers_sparse(self, blocks: list[Matrix]) -> bool:
        """The normal matrix is worth keeping sparse only if the residuals' Jacobian is."""
        linearisations = self.objective.linearisations
        has_pattern = bool(linearisations) and type(linearisations[0].jacobian) is not np.ndarray
        return has_pattern and self.lower.size > ALWAYS_DENSE


class _ResidualDifferences(Differences):
    """Differences of the residuals, whose noise is known only through that of the cost."""

    _worst = 0.0

    def precision(self, estimates: Estimates) -> float:
        """Return the worst so far, since small residuals hide their noise from the cost."""
        self._worst = max(self._worst, super().precision(estimates))
        return self._worst

    def _noise(self, estimates: Estimates) -> None:
        return None
