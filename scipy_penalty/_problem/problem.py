"""The canonical problem, in the user's own units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.arrays import all_finite, any_finite, dense, stored
from .._types import Array, Indices, Mask, Matrix
from .derivatives.differences import Differences
from .derivatives.shared_steps import SharedSteps
from .evaluation.function import Function
from .evaluation.region import Guard, Region
from .knowledge.record import Knowledge

ALWAYS_DENSE = 125  # variables: below this, sparse bookkeeping costs more than it saves
SMALL = 200  # variables: above this, dense BFGS and active sets lose to limited memory
NEVER_DENSE = 1500  # variables: above this, a dense Hessian is too slow to factorise
DENSE_SHARE = 0.25  # of a Jacobian's entries: beyond it, the factors are dense anyway


@dataclass(slots=True)
class Constraint:
    """``lower <= function(x) <= upper``, where `kept` marks the ``keep_feasible`` rows."""

    function: Function
    lower: Array
    upper: Array
    kept: Mask | None = None


@dataclass(slots=True)
class Sample:
    """The problem's functions at one point; NaN where they could not be evaluated."""

    x: Array
    value: float
    rows: Array
    gradient: Array = None  # type: ignore[assignment]  # set by `Problem.differentiate`
    jacobian: Matrix = None

    @property
    def is_defined(self) -> bool:
        """Whether every value is finite. Where one is not, a `jac` may not expect a call."""
        return abs(self.value) < np.inf and all_finite(self.rows)


class Problem:
    """Minimise f(x) subject to ``row_lower <= c(x) <= row_upper`` and ``lower <= x <= upper``.

    Multipliers y have one entry a row, signed so that ``grad f = J.T @ y`` plus bound terms:
    positive at a lower limit and negative at an upper one.

    Attributes
    ----------
    known : Knowledge
        The variables' scales and the functions' noise.
    regions : dict
        Where each function may be called, in the order in which they may be.
    is_sparse : bool
        Whether matrices are CSR or ndarrays. The first Jacobian decides, unless it is set before.
    """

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
        self.known = Knowledge(self.functions, widths)
        self.is_sparse: bool | None = None
        self.rows_of: dict[Function, slice] = {}
        count = 0
        for function in self.functions[1:]:
            self.rows_of[function] = slice(count, count := count + function.size)
        self.slices = list(self.rows_of.values())
        self.row_lower = _joined([c.lower for c in constraints])
        self.row_upper = _joined([c.upper for c in constraints])
        self.is_equality = self.row_lower == self.row_upper
        self.kept = np.zeros(count, dtype=bool)
        self.region = Region(lower, upper, self.has_bounds)
        self._guards: dict[Function, Guard] = {}
        self.regions: dict[Function, Region] = {}
        self._place_functions()
        self._row_functions = [c.function for c in constraints if c.function.size]
        self.differences = {
            function: Differences(function, region, self.known)
            for function, region in self.regions.items()
            if function.jac is None
        }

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

    @property
    def is_all_differenced(self) -> bool:
        """Whether no nonlinear function comes with its derivative."""
        return all(function.linear or function.jac is None for function in self.regions)

    @property
    def is_large(self) -> bool:
        """Whether it is sparse, or has more variables than dense updates and searches suit."""
        return bool(self.is_sparse) or self.lower.size > SMALL

    def sizes(self, x: Array) -> Array:
        """Return the size of each variable at x."""
        return self.known.sizes(x)

    def evaluate(self, x: Array) -> Sample:
        """Return the values at a point of the box. Outside a guard, only the guards are known."""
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

    def differentiate(self, sample: Sample) -> bool:
        """Add the first derivatives to a sample. Return whether they are finite."""
        if self.differences and self._shared_steps is not None:
            slopes = self._shared_steps.slopes(
                sample.x, sample.value, sample.rows, self.sizes(sample.x)
            )
            if slopes is not None:
                sample.gradient, sample.jacobian = slopes[0].copy(), self._stacked([slopes[1:]])
                return True
        if self.differences or self._guards:
            found = self._jacobians_in_order(sample)
            gradient, blocks = found[self.objective], [found[f] for f in self._row_functions]
        else:
            gradient = self.objective.jacobian(sample.x)
            blocks = [function.jacobian(sample.x) for function in self._row_functions]
        sample.gradient = dense(gradient)[0]
        sample.jacobian = self._stacked(blocks)
        return all_finite(sample.gradient) and all_finite(sample.jacobian)

    @cached_property
    def _shared_steps(self) -> SharedSteps | None:
        """Decided late, once the first values have shown their precision."""
        group = [self.differences.get(f) for f in (self.objective, *self._row_functions)]
        return SharedSteps.of(group)

    def _jacobians_in_order(self, sample: Sample) -> dict[Function, Matrix]:
        sizes = self.sizes(sample.x)
        values = {function: sample.rows[rows] for function, rows in self.rows_of.items()}
        values[self.objective] = np.array([sample.value])
        found = {}
        for function in self.regions:
            if function in self.differences:
                jacobian = self.differences[function].jacobian(sample.x, values[function], sizes)
            else:
                jacobian = function.jacobian(sample.x)
            if function in self._guards:
                self._guards[function].jacobian = jacobian
            found[function] = jacobian
        return found

    def _stacked(self, blocks: list[Matrix]) -> Matrix:
        if self.is_sparse is None:
            self.is_sparse = self._prefers_sparse(blocks)
        if not blocks:
            blocks = [np.zeros((0, self.lower.size))]
        if self.is_sparse:
            blocks = [sparse.csr_array(b) if type(b) is np.ndarray else b for b in blocks]
            return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        return dense(blocks[0]) if len(blocks) == 1 else np.concatenate(list(map(dense, blocks)))

    def _prefers_sparse(self, blocks: list[Matrix]) -> bool:
        n, m = self.lower.size, self.row_lower.size
        if n <= ALWAYS_DENSE:
            return False
        entries = sum(map(stored, blocks))
        if entries > DENSE_SHARE * n * max(n, m):
            return False
        given_sparse = any(type(block) is not np.ndarray for block in blocks)
        most = SMALL if self.objective.hess is None else NEVER_DENSE
        return n > most or given_sparse or entries < DENSE_SHARE * n * m

    def weighted_functions(self, multipliers: Array) -> list[tuple[Function, Array]]:
        """Return each nonlinear function with its weights in the Lagrangian ``f - y @ c``."""
        return [(self.objective, np.ones(1))] + [
            (constraint.function, -multipliers[rows])
            for constraint, rows in zip(self.constraints, self.slices, strict=True)
            if constraint.function.size and not constraint.function.linear
        ]

    def row_name(self, row: int) -> str:
        """Return how the user would refer to a row."""
        index = next(i for i, rows in enumerate(self.slices) if row < rows.stop)
        return f"row {row - self.slices[index].start} of {self.constraints[index].function.name}"

    def violations(self, rows: Array) -> Array:
        """Return how far each row is outside its limits."""
        return np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0.0)

    def per_row(self, of_function: Callable[[Function], Any]) -> Array:
        """Return a figure of each row's function, such as ``known.noise``, for every row."""
        spread = np.empty(self.row_lower.size)
        for function, rows in self.rows_of.items():
            spread[rows] = of_function(function)
        return spread


def _joined(parts: list[Array]) -> Array:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if parts else np.zeros(0)
