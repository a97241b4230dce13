"""A fit as the engine's `Problem`: it sees the cost, while the residuals are differenced."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from .._linalg.arrays import MAX_ENTRIES, all_finite, dense, largest
from .._problem.derivatives.differences import NOISY, Differences
from .._problem.estimates import Estimates, Noise
from .._problem.evaluation.function import Function
from .._problem.evaluation.group import Group
from .._problem.evaluation.region import Region
from .._problem.probing.roughness import with_kinks_and_jumps
from .._problem.problem import ALWAYS_DENSE, Constraint, Problem
from .._problem.sample import Sample
from .._types import Array, Mask, Matrix, OutOfEvaluations
from .._verdict.derivatives import Mismatch, wrong_derivatives
from .cost import Cost
from .linearisation import Linearisation
from .loss import LOSSES
from .scales import first_scales, followed
from .secants import Surroundings
from .slopes import NO_RIDERS, Slopes, hidden_jump, is_borne_out, measure_slopes, surroundings
from .squares import SumOfSquares

SAME_POINT = 2e-8  # a relative move over which a differenced Jacobian changes by its own error
MAX_SPARSE_ENTRIES = 1_000_000  # of a sparse Jacobian that is worth treating as dense
MAX_MEASURED = 400  # variables: with more, a Jacobian that fails its test is not measured again
TELLING_FREEDOM = 50  # degrees: a millionth of their cost is 0.007 of a standard error
MISJUDGED = 1e3  # a scale that is off by this factor has spoilt the first differences


class FitProblem(Problem):
    """A problem whose objective is a `Cost`.

    Attributes
    ----------
    trials : int
        The points that were tried, which is what SciPy's fits count. Differences are left out, and
        so are the probes that go with them.
    roughness : float
        The norm of the residuals' noise, as far as failed steps have shown it.
    mismatch : Mismatch or None
        An entry of the given Jacobian that `mend_slopes` has proved wrong.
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
        self._measures_slopes = False
        self._tested: WeakKeyDictionary[Linearisation, Slopes | None] = WeakKeyDictionary()
        self.mismatch: Mismatch | None = None
        self._widest, self.roughness = self.estimates.typical, 0.0
        self._has_scales = squares.x_scale is not None
        if squares.x_scale is not None:
            self.estimates = Estimates(squares.x_scale)

    @property
    def user_functions(self) -> list[Function]:
        return [self._residuals, *self.functions[1:]]

    @property
    def is_small(self) -> bool:
        """Whether the Jacobian can be factorised densely, and measured in every direction."""
        n, most = self.lower.size, MAX_SPARSE_ENTRIES if self.is_sparse else MAX_ENTRIES / 10
        return n <= MAX_MEASURED and n * self._residuals.size <= most

    def can_difference(self, function: Function) -> bool:
        return super().can_difference(self._residuals if function is self.objective else function)

    def use_differences(self, function: Function) -> None:
        if function is self.objective:
            self._residuals.jac, self.squares = None, replace(self.squares, jac=None)
            self.objective.linearisations = []
        self.mismatch = None
        super().use_differences(function)

    def known_curvature(self, sample: Sample) -> Callable[[Array], Array] | None:
        found = self.recent_linearisation(sample.x)
        return None if found is None else found.product

    def least_scale(self, sample: Sample) -> float:
        """Return the cost of a few degrees of freedom, beside which `tol` is a tiny step."""
        freedom = self._residuals.size - sample.x.size
        return abs(sample.value) * min(TELLING_FREEDOM / max(freedom, 1), 1.0)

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
        if self._measures_slopes and self.objective.linearisations:
            if self.constraints and not super().differentiate(sample):
                return False
            return self._measure(sample, self.objective.linearisations[0].jacobian)
        if self._has_scales:
            return super().differentiate(sample)
        x, widest, self._has_scales = sample.x, self.estimates.typical, True
        assumed = np.where(x == 0, widest, np.minimum(np.abs(x), widest))
        self.estimates = replace(self.estimates, typical=assumed)
        is_finite = super().differentiate(sample)
        typical = first_scales(self.objective.linearisations[0], widest) if is_finite else widest
        self.estimates = replace(self.estimates, typical=np.where(typical > 0, typical, widest))
        is_misjudged = largest(np.log(self.estimates.typical / assumed)) > np.log(MISJUDGED)
        return super().differentiate(sample) if self.differences and is_misjudged else is_finite

    def rescale(self, here: Linearisation) -> Array:
        """Let the scales follow the variables, unless they were set. Return those for a step."""
        if self.squares.x_scale is not None:
            return self.scales(here.x)
        self.estimates, for_step = followed(self.estimates, here, self._widest)
        return for_step

    def slopes_at(self, sample: Sample) -> Slopes | None:
        """Return the residuals' Jacobian as their values bear it out; None if too large to mend."""
        here = self.linearisation(sample)
        if here not in self._tested:
            self._tested[here] = self._test(here)
        return self._tested[here]

    def normals_at(self, sample: Sample, rows: Mask) -> Matrix:
        """Return the Jacobian of these rows, over the moves that suit the residuals.

        Short differences lose a slope that all but vanishes, as that of a squared term near zero.
        """
        normals, here = sample.jacobian[rows], self.linearisation(sample)
        is_differenced = self.per_row(lambda function: function.jac is None)[rows] > 0
        if not (self.is_small and is_differenced.any()):
            return normals
        around, count = self._around(here, sample, rows), here.residuals.size
        measured = measure_slopes(around, np.vstack([dense(here.jacobian), dense(normals)]))
        # Along a move that the data leave open, the residuals have set no length.
        found = measured.jacobian[count:] + normals.dot(measured.idle.T).dot(measured.idle_duals)
        return np.where(is_differenced[:, None] & np.isfinite(found), found, dense(normals))

    def mend_slopes(self, sample: Sample) -> bool:
        """Test the Jacobian at a sample. Return whether a measured one has now taken its place.

        A given one that is proved wrong becomes the `mismatch` instead.
        """
        if self._measures_slopes or ((found := self.slopes_at(sample)) and found.is_as_given):
            return False
        if self.squares.jac is not None:
            self.mismatch = next(iter(wrong_derivatives(self, sample.x)), None)
            return False
        if found is None:
            return False
        self._measures_slopes = True
        return self._adopt(sample, found, self.linearisation(sample).residuals)

    def turns_to_kink(self, sample: Sample) -> bool:
        """Return whether a sample is on one. If so, go back to slopes that belong to one piece."""
        estimates, is_on_kink = with_kinks_and_jumps(self, sample)
        if is_on_kink:
            self.estimates, self._measures_slopes = estimates, False
        return is_on_kink

    def note_noise(self, sample: Sample, deviation: float, roughness: float) -> None:
        """Believe that the cost, and the residuals in their norm, scatter this much here."""
        self.roughness = max(self.roughness, roughness)
        here = self.linearisation(sample)
        variation = float(np.sum((abs(here.root).dot(self.scales(sample.x))) ** 2)) / 2
        noise = Noise(sample.x, np.full(1, deviation), np.full(1, variation))
        precision = {"fun": max(deviation / variation, 2 * NOISY)}
        self.estimates = replace(self.estimates, noise=noise, precision=precision)

    def _test(self, here: Linearisation) -> Slopes | None:
        around = self._around(here)
        if not self.is_small:
            is_true = is_borne_out(around, here.jacobian, is_small=False)
            return Slopes.as_given(here.jacobian) if is_true else None
        is_true = is_borne_out(around, dense(here.jacobian), is_small=True)
        found = Slopes.as_given(here.jacobian) if is_true else measure_slopes(around, here.jacobian)
        if self.roughness:
            return found
        self.roughness = hidden_jump(around, dense(found.jacobian))
        return measure_slopes(self._around(here), here.jacobian) if self.roughness else found

    def _measure(self, sample: Sample, guess: Matrix) -> bool:
        here = Linearisation(
            sample.x, self.objective.residuals_at(sample.x), guess, self.squares.loss
        )
        self.objective.njev += 1
        return self._adopt(sample, measure_slopes(self._around(here), guess), here.residuals)

    def _adopt(self, sample: Sample, found: Slopes, residuals: Array) -> bool:
        here = self.objective.linearise(sample.x, found.jacobian, residuals)
        self._tested[here], sample.gradient = found, here.gradient
        if not self.constraints:
            sample.jacobian = self.stacked([])
        return all_finite(sample.gradient)

    def _around(
        self, here: Linearisation, sample: Sample | None = None, rows: Mask | None = None
    ) -> Surroundings:
        """Return the residuals around a linearisation, with any of a sample's rows as riders."""
        riders = NO_RIDERS if sample is None else sample.rows[rows]

        def residuals(x: Array) -> Array:
            if not np.isfinite((near := self.probe(x)).value):
                return np.full(here.residuals.size + riders.size, np.nan)
            found = self.objective.residuals_at(x)
            return found if sample is None else np.append(found, near.rows[rows])

        box, scales = (self.lower, self.upper), self.scales(here.x)
        return surroundings(residuals, here, box, scales, self.roughness, riders)

    def values_of(self, function: Function, sample: Sample) -> Array:
        if function is self._residuals:
            return self.objective.residuals_at(sample.x)
        return super().values_of(function, sample)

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
