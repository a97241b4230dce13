"""The canonical problem, in the user's own units."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._compat import vstack
from .._linalg.arrays import all_finite, any_finite, dense, filled, outside, stored
from .._types import Array, Indices, Mask, Matrix
from .derivatives.differences import NOISY, WIDEST_ROW, Differences, is_detectable
from .estimates import Estimates, Noise
from .evaluation.budget import Meter, tolerating_errors
from .evaluation.failures import FailureCodes
from .evaluation.function import Function
from .evaluation.group import Group
from .evaluation.region import Guard, Region
from .evaluation.visited import Visited
from .sample import Sample

NARROW = 1e-2  # a box this narrow shows a variable in small units
ALWAYS_DENSE = 125  # variables: below this, sparse bookkeeping costs more than it saves
SMALL = 300  # variables: above this, dense BFGS takes longer than limited memory
SEARCHABLE = 400  # variables: the most for which an active set is sought
NEVER_DENSE = 1500  # variables: above this, a dense Hessian is too slow to factorise
FEW_ROWS = 10  # whose zeros save nothing beside a dense estimate of the Hessian
MAX_DIFFERENCED = 2000  # variables: with more, a call for each is too slow to replace a derivative
DENSE_SHARE = 0.25  # of a Jacobian's entries: beyond it, the factors are dense anyway


@dataclass(slots=True)
class Constraint:
    """``lower <= function(x) <= upper``, where `kept` marks the ``keep_feasible`` rows."""

    function: Function
    lower: Array
    upper: Array
    kept: Mask | None = None


class Problem:
    """Minimise f(x) subject to ``row_lower <= c(x) <= row_upper`` and ``lower <= x <= upper``.

    Multipliers y have one entry a row, signed so that ``grad f = J.T @ y`` plus bound terms:
    positive at a lower limit and negative at an upper one.

    Attributes
    ----------
    estimates : Estimates
        The variables' scales, and the functions' noise and kinks, as now believed.
    regions : dict
        Where each function may be called, in the order in which they may be.
    is_sparse : bool
        Whether matrices are CSR or ndarrays. The first Jacobian decides, unless it is set before.
    least_value : float
        What the objective's form keeps it above.
    """

    least_value = -np.inf

    def __init__(
        self, objective: Function, constraints: list[Constraint], lower: Array, upper: Array
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.functions = [objective, *(constraint.function for constraint in constraints)]
        self.lower, self.upper = lower, upper
        widths = upper - lower
        self.has_bounds = any_finite(lower, upper)
        self.movable: Indices | None = None  # the variables that are not fixed, unless all
        if np.count_nonzero(widths) < widths.size:
            self.movable = widths.nonzero()[0]
            widths[widths == 0] = 1.0
        self.estimates = Estimates(np.where(widths < NARROW, widths, 1.0))
        self.failures = FailureCodes()
        self.is_sparse: bool | None = None
        self.rows_of: dict[Function, slice] = {}
        count = 0
        for function in self.functions[1:]:
            self.rows_of[function] = slice(count, count := count + function.size)
        self.outputs_of = {objective: slice(0, 1)} | {
            function: slice(rows.start + 1, rows.stop + 1)
            for function, rows in self.rows_of.items()
        }
        self.slices = list(self.rows_of.values())
        self.row_lower = _joined([c.lower for c in constraints])
        self.row_upper = _joined([c.upper for c in constraints])
        self.is_equality = self.row_lower == self.row_upper
        self.visited = Visited(self.row_lower, self.row_upper, lower.size)
        self.kept = np.zeros(count, dtype=bool)
        self.region = Region(lower, upper, self.has_bounds)
        self._guards: dict[Function, Guard] = {}
        self.regions: dict[Function, Region] = {}
        self._place_functions()
        self._row_functions = [c.function for c in constraints if c.function.size]
        self._called = [f for f in (objective, *self._row_functions) if not f.linear]
        self._group_differences()

    def _group_differences(self) -> None:
        """Let the functions that lack a Jacobian share their points wherever their rules agree."""
        objective, groups = self.objective, defaultdict(list)
        for function, region in self.regions.items():
            if function.jac is None:
                groups[self._points_key(function), id(region)].append(function)
        self.differences: dict[Function, Differences] = {}
        self.difference_groups: list[Differences] = []
        for members in groups.values():
            region, rules = self.regions[members[0]], members[0].rules
            is_exempt = (
                rules.scheme == "cs"
                or region is not self.region
                or objective.rules.mapper
                or objective.rules.vectorized != rules.vectorized
            )
            leads = objective.jac is None and members[0] is not objective and not is_exempt
            self.difference_groups.append(
                self._differences(Group(members, objective, leads), region)
            )
            self.differences |= dict.fromkeys(members, self.difference_groups[-1])

    def can_difference(self, function: Function) -> bool:
        """Return whether differences could replace a given derivative, at a bearable cost."""
        return self.lower.size <= MAX_DIFFERENCED or function.widest_row <= WIDEST_ROW

    def use_differences(self, function: Function) -> None:
        """Drop a function's given derivatives, and what they have made us believe."""
        function.jac = function.hess = None
        self.estimates = replace(self.estimates, kinks={}, jump=None, pins=None)
        self._group_differences()

    def _points_key(self, function: Function) -> Hashable:
        rules = function.rules
        if rules.sparsity is not None:
            return function
        steps = id(rules.relative_step), id(rules.absolute_step)
        detects = is_detectable(function, self.lower.size)
        return rules.scheme, steps, rules.mapper is None, rules.vectorized, detects

    def _differences(self, group: Group, region: Region) -> Differences:
        return Differences(group, region, self.failures, self.outputs_of)

    def _place_functions(self) -> None:
        """Give each function its region. A guard can only be protected by those before it."""
        guarded = [(c, c.kept) for c in self.constraints if c.kept is not None]
        for constraint, kept in sorted(guarded, key=lambda pair: not pair[0].function.linear):
            self.kept[self.rows_of[constraint.function]] = kept
            lower = np.where(kept, constraint.lower, -np.inf)
            upper = np.where(kept, constraint.upper, np.inf)
            self._guards[constraint.function] = Guard(constraint.function, lower, upper)
            self.regions[constraint.function] = self.region
            self.region = replace(self.region, guards=tuple(self._guards.values()))
        for function in self.functions:
            if function.size:
                self.regions.setdefault(function, self.region)

    @contextmanager
    def narrowed(self, lower: Array, upper: Array) -> Iterator[None]:
        """Impose these bounds as well within a block, on every step and every difference."""
        own = self.lower, self.upper, self.has_bounds
        self._set_box(np.maximum(self.lower, lower), np.minimum(self.upper, upper), True)
        try:
            yield
        finally:
            self._set_box(*own)

    @contextmanager
    def without_hessians(self) -> Iterator[None]:
        """Set the given Hessians aside within a block."""
        given = {function: function.hess for function in self.functions}
        for function in given:
            function.hess = None
        try:
            yield
        finally:
            for function, hess in given.items():
                function.hess = hess

    def _set_box(self, lower: Array, upper: Array, has_bounds: bool) -> None:
        holders: list[Problem | Region] = [self, self.region, *self.regions.values()]
        for each in holders:
            each.lower, each.upper, each.has_bounds = lower, upper, has_bounds

    @property
    def budget(self) -> Meter:
        """What is left of `maxfev` and `maxtime`."""
        return self.objective.budget

    @property
    def user_functions(self) -> list[Function]:
        """The functions as the caller wrote them."""
        return self.functions

    def known_curvature(self, sample: Sample) -> Callable[[Array], Array] | None:
        """Return the product with a Hessian that the objective's form suggests, at no cost."""
        return None

    def least_scale(self, sample: Sample) -> float:
        """Return an amount that `tol` may be relative to, however little the objective varies."""
        return 0.0

    @property
    def is_all_differenced(self) -> bool:
        """Whether no nonlinear function comes with its derivative."""
        return all(function.linear or function.jac is None for function in self.regions)

    def precision(self, function: Function) -> float:
        """Return the relative noise of a function: that of its dtype, unless more was measured."""
        return max(function.resolution, self.estimates.precision.get(function.name, 0.0))

    @property
    def is_noisy(self) -> bool:
        """Whether some function was measured to be far less precise than float64."""
        return self.estimates.noise is not None and max(map(self.precision, self.functions)) > NOISY

    def noise_at(self, sample: Sample) -> Noise | None:
        """Return the measured noise, unless it was only the rounding of values far from here."""
        noise = self.estimates.noise
        is_valid = noise is not None and (self.is_noisy or self.estimates.is_near(noise.x, sample))
        return noise if is_valid else None

    @property
    def gradient_precision(self) -> float:
        """The relative noise of the roughest function that is differenced; 0 if none is."""
        return max(map(self.precision, self.differences), default=0.0)

    @property
    def is_large(self) -> bool:
        """Whether it is sparse, or has too many variables to search for an active set."""
        return bool(self.is_sparse) or self.lower.size > SEARCHABLE

    def scales(self, x: Array) -> Array:
        """Return the scale of each variable at x."""
        return self.estimates.scales(x)

    def evaluate(self, x: Array) -> Sample:
        """Return the values at a point of the box. Outside a guard, only the guards are known."""
        sample = self._call_in_order(x)
        if self.failures.codes:
            outputs = self.screened(sample.outputs)
            sample = Sample(x, outputs[0], outputs[1:])
        self.visited.add(sample)
        return sample

    def probe(self, x: Array) -> Sample:
        """Do the same at a point that only a measurement needs. An exception counts as NaN."""
        with tolerating_errors():
            return self.evaluate(x)
        return Sample(x, np.nan, np.full(self.row_lower.size, np.nan))

    def differentiate_probe(self, sample: Sample) -> bool:
        """Add its first derivatives to such a point. Return whether it has finite ones."""
        with tolerating_errors():
            return sample.is_defined and self.differentiate(sample)
        return False

    def screened(self, outputs: Array) -> Array:
        """Return outputs with NaN in the place of each known failure code."""
        return self.failures.screened(self.outputs_of, outputs)

    def outputs_near(self, sample: Sample, move: Array) -> Array:
        """Return the outputs after a short move, which may show a failure code for what it is."""

        def along(_: int, fraction: float) -> Array:
            return self.probe(self.region.clip(sample.x + fraction * move)).outputs

        outputs = along(0, 1.0)
        self.failures.learn_from_steps(self.outputs_of, sample.outputs, outputs[None], along)
        return self.screened(outputs)

    def _call_in_order(self, x: Array) -> Sample:
        if self._guards and not self.region.admits(x):
            rows = [
                self.regions[f].values(f, x) if f in self._guards else np.full(f.size, np.nan)
                for f in self._row_functions
            ]
            return Sample(x, np.nan, _joined(rows))
        value, functions = self.objective.values(x).item(), self._row_functions
        if len(functions) == 1:  # as usual; building a list costs as much as the function
            return Sample(x, value, functions[0].values(x))
        return Sample(x, value, _joined([function.values(x) for function in functions]))

    def visit(self, x: Array) -> bool:
        """Leave a model with state at x, as each derivative needs. Return whether it is defined.

        This costs nothing if the latest calls were there.
        """
        if all(function.is_at(x) for function in self._called):
            return all(all_finite(function.values(x)) for function in self._called)
        return self._call_in_order(x).is_defined

    def differentiate(self, sample: Sample) -> bool:
        """Add the first derivatives to a sample. Return whether they are finite."""
        if self.differences or self._guards:
            found = self._jacobians_in_order(sample)
            gradient, blocks = found[self.objective], [found[f] for f in self._row_functions]
        else:
            if not self.objective.is_at(sample.x):
                self.visit(sample.x)
            gradient = self.objective.jacobian(sample.x)
            blocks = [function.jacobian(sample.x) for function in self._row_functions]
        sample.gradient = dense(gradient)[0]
        sample.jacobian = self.stacked(blocks)
        return all_finite(sample.gradient) and all_finite(sample.jacobian)

    def _jacobians_in_order(self, sample: Sample) -> dict[Function, Matrix]:
        """Ask for the given derivatives before any difference moves the model away from x."""
        x = sample.x
        self._seek_patterns(x)
        if len(self.differences) < len(self._called):
            self.visit(x)
        found = {f: f.jacobian(x) for f in self.regions if f not in self.differences}
        for differences in self.difference_groups:
            self._inform_guards(found)
            parts = differences.group.parts
            values = _joined([self.values_of(function, sample) for function in parts])
            stacked = differences.jacobian(x, values, self.estimates)
            for function, part in parts.items():
                found[function] = stacked[part] if len(parts) > 1 else stacked
        self._inform_guards(found)
        return found

    def _seek_patterns(self, x: Array) -> None:
        """Detect those that are due. A function that has none goes back to the common points."""
        for differences in self.difference_groups:
            differences.seek_pattern(x, self.estimates)
            if differences.is_outdated:
                self._group_differences()
                self._seek_patterns(x)
                break

    def _inform_guards(self, jacobians: dict[Function, Matrix]) -> None:
        for function, guard in self._guards.items():
            guard.jacobian = jacobians.get(function, guard.jacobian)

    def values_of(self, function: Function, sample: Sample) -> Array:
        """Return one function's part of a sample."""
        if function is self.objective:
            return np.array([sample.value])
        return sample.rows[self.rows_of[function]]

    def stacked(self, blocks: list[Matrix]) -> Matrix:
        """Return Jacobians as one matrix, in the problem's own form."""
        if self.is_sparse is None:
            self.is_sparse = self._prefers_sparse(blocks)
        if not blocks:
            blocks = [np.zeros((0, self.lower.size))]
        if self.is_sparse:
            blocks = [sparse.csr_array(b) if type(b) is np.ndarray else b for b in blocks]
            return blocks[0] if len(blocks) == 1 else vstack(blocks)
        return dense(blocks[0]) if len(blocks) == 1 else np.concatenate(list(map(dense, blocks)))

    def _prefers_sparse(self, blocks: list[Matrix]) -> bool:
        n, m = self.lower.size, self.row_lower.size
        if n <= ALWAYS_DENSE:
            return False
        entries = sum(map(stored, blocks))
        if entries > DENSE_SHARE * n * max(n, m):
            return False
        given_sparse = any(type(block) is not np.ndarray for block in blocks)
        most, fewest = (SMALL, FEW_ROWS) if self.objective.hess is None else (NEVER_DENSE, 0)
        return n > most or given_sparse or (m > fewest and entries < DENSE_SHARE * n * m)

    def weighted_functions(self, multipliers: Array) -> list[tuple[Function, Array]]:
        """Return each nonlinear function with its weights in the Lagrangian ``f - y @ c``."""
        weighted = [(self.objective, filled(1, 1.0))]
        for function in self._row_functions:
            if not function.linear:
                weighted.append((function, -multipliers[self.rows_of[function]]))
        return weighted

    def row_name(self, row: int) -> str:
        """Return how the user would refer to a row, in a sentence."""
        function, place = self._owner(row)
        is_whole = function.size == 1 and not function.name.endswith(
            "]"
        )  # it has a name of its own
        return function.name if is_whole else f"row {place} of {function.name}"

    def row_label(self, row: int) -> str:
        """Return the same for a table."""
        function, place = self._owner(row)
        name = function.name.replace('"', "")
        return name if function.size == 1 else f"{name}[{place}]"

    def _owner(self, row: int) -> tuple[Function, int]:
        index = next(i for i, rows in enumerate(self.slices) if row < rows.stop)
        return self.constraints[index].function, row - self.slices[index].start

    def violations(self, rows: Array) -> Array:
        """Return how far each row is outside its limits."""
        return outside(rows, self.row_lower, self.row_upper)

    def per_output(self, of_function: Callable[[Function], Any]) -> Array:
        """Return a figure of each function, such as `precision`, for the objective and rows."""
        spread = np.empty(1 + self.row_lower.size)
        for function, outputs in self.outputs_of.items():
            spread[outputs] = of_function(function)
        return spread

    def per_row(self, of_function: Callable[[Function], Any]) -> Array:
        """Return the same for the rows alone."""
        return self.per_output(of_function)[1:]


def _joined(parts: list[Array]) -> Array:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if parts else np.zeros(0)
