"""The whole problem, whose blocks are evaluated and differenced side by side on the workers."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._problem.derivatives.differences import Differences
from .._problem.estimates import Estimates
from .._problem.evaluation.function import Function
from .._problem.evaluation.group import Group
from .._problem.evaluation.region import Region
from .._problem.problem import MAX_DIFFERENCED, Constraint, Problem
from .._problem.sample import Sample
from .._types import Array, Indices, Matrix
from .._workers import Task, Team
from .cycles import weakly
from .part import Briefing, Part, Usage, differentiate, evaluate

REMEMBERED = 32  # points a block: enough that measuring the noise visits each point once


class BlockProblem(Problem):
    """The caller's constraints, followed by each block's, on the whole x.

    A block is called only when its own variables have moved. The objective's `nfev` and `njev`
    are the largest counts of any one block.

    Attributes
    ----------
    labels : ndarray
        The block that each variable belongs to.
    block_rows : list of slice
        The rows of each block's constraints.
    coupling_rows : slice
        The rows of the caller's `constraints`.
    """

    def __init__(
        self, parts: Sequence[Part], coupling: list[Constraint], lower: Array, upper: Array,
        team: Team,
    ) -> None:  # fmt: skip
        self.parts, self.team, self.coupling = parts, team, coupling
        self.labels = np.empty(lower.size, dtype=int)
        self._samples: list[dict[bytes, Sample]] = [{} for _ in parts]
        self._latest: dict[Task, tuple[Any, list[Sample]]] = {}
        objective = _Gathered("fun", 1, weakly(self._value), weakly(self._gradient))
        constraints, self.block_rows = list(coupling), []
        self.coupling_rows = slice(0, sum(c.function.size for c in coupling))
        self._functions: list[list[Function]] = []  # ours for each of a block's own
        for part in parts:
            self.labels[part.indices] = part.number
            widened = self._widened_constraints(part, lower.size)
            first = sum(c.function.size for c in constraints)
            self.block_rows.append(slice(first, first + sum(c.function.size for c in widened)))
            self._functions.append([objective, *(c.function for c in widened)])
            constraints += widened
        self._distrusted: frozenset[str] = frozenset()
        self._counts = np.zeros((len(parts), 2), dtype=int)
        if any(part.is_differenced for part in parts):
            objective.jac = None
        super().__init__(objective, constraints, lower, upper)

    def _points_key(self, function: Function) -> Hashable:
        return function if isinstance(function, _Gathered) else super()._points_key(function)

    def _differences(self, group: Group, region: Region) -> Differences:
        if not isinstance(group.members[0], _Gathered):  # coupling rows read no block's state
            return super()._differences(Group(group.members, self.objective, False), region)
        group = _GatheredGroup(group.members, self.objective, False)
        # A block cannot see a guard on the whole x, so then the differences are taken from here.
        if any(constraint.kept is not None for constraint in self.coupling):
            return super()._differences(group, region)
        return _GatheredDifferences(group, region, self.failures, self.outputs_of)

    def can_difference(self, function: Function) -> bool:
        if not isinstance(function, _Gathered):
            return super().can_difference(function)
        return max(part.indices.size for part in self.parts) <= MAX_DIFFERENCED

    def use_differences(self, function: Function) -> None:
        self._distrusted |= {function.name}
        self._samples, self._latest = [{} for _ in self.parts], {}
        super().use_differences(function)

    def visit(self, x: Array) -> bool:
        """The blocks' state stays with their workers, so there is none to restore."""
        return self.region.admits(x)

    @property
    def is_all_differenced(self) -> bool:
        return super().is_all_differenced and all(part.is_differenced for part in self.parts)

    def _widened_constraints(self, part: Part, n: int) -> list[Constraint]:
        widened, first = [], 0
        for own in part.constraints:
            rows = slice(first, first := first + own.lower.size)
            if own.matrix is not None:
                function = Function.from_matrix(own.name, _widened(own.matrix, part.indices, n))
            else:
                sources = weakly(self._rows, part, rows), weakly(self._jacobian, part, rows)
                function = _Gathered(own.name, own.lower.size, *sources)
                function.nfev = 1  # the call that found its length
                if own.jac is None:
                    function.jac = None
            widened.append(Constraint(function, own.lower, own.upper, own.kept))
        return widened

    def _value(self, x: Array) -> Array:
        return np.array([sum(sample.value for sample in self._evaluated(x))])

    def _gradient(self, x: Array) -> Array:
        gradient = np.empty((1, x.size))
        for part, sample in zip(self.parts, self.differentiated(x), strict=True):
            gradient[0, part.indices] = sample.gradient
        return gradient

    def _rows(self, part: Part, rows: slice, x: Array) -> Array:
        return self._evaluated(x)[part.number].rows[rows]

    def _jacobian(self, part: Part, rows: slice, x: Array) -> Matrix:
        own = self.differentiated(x)[part.number].jacobian[rows]
        if self.is_sparse is False and type(own) is np.ndarray:
            whole = np.zeros((len(own), x.size))
            whole[:, part.indices] = own
            return whole
        return _widened(own, part.indices, x.size)

    def _evaluated(self, x: Array) -> list[Sample]:
        """Return each block's own sample at x."""
        key = x.tobytes()
        if key != self._latest.get(evaluate, (None,))[0]:
            points = [x[part.indices] for part in self.parts]
            self._run(evaluate, {k: z for k, z in enumerate(points) if self._known(k, z) is None})
            self._latest[evaluate] = (
                key,
                [self._samples[k][z.tobytes()] for k, z in enumerate(points)],
            )
        return self._latest[evaluate][1]

    def differentiated(self, x: Array) -> list[Sample]:
        """Return each block's own sample at x, with its derivatives."""
        key = x.tobytes(), self.estimates.typical.tobytes(), self.estimates.is_central
        if key != self._latest.get(differentiate, (None,))[0]:
            samples = self._evaluated(x)
            found = self._run(
                differentiate, {k: s for k, s in enumerate(samples) if s.gradient is None}
            )
            self._latest[differentiate] = key, [found.get(k, s) for k, s in enumerate(samples)]
        return self._latest[differentiate][1]

    def _known(self, number: int, z: Array) -> Sample | None:
        return self._samples[number].get(z.tobytes())

    def _run(self, task: Task, inputs: dict[int, Any]) -> dict[int, Sample]:
        if inputs:
            self.budget.allow(max(self._counts[k, 0] + self._calls(task, k) for k in inputs))
        jobs = [(number, (given, self.briefing(number))) for number, given in inputs.items()]
        found = {}
        for number, (sample, usage) in zip(inputs, self.team(task, jobs), strict=True):
            self.account(number, usage)
            found[number] = sample
            if task is evaluate:
                self.remember(number, sample)
        return found

    def _calls(self, task: Task, number: int) -> int:
        """Return how often a task will call a block's objective."""
        part = self.parts[number]
        if task is evaluate or not (part.is_differenced or "fun" in self._distrusted):
            return 1
        is_central = self.estimates.is_central or part.rules.scheme == "3-point"
        return part.indices.size * (2 if is_central else 1)

    def remember(self, number: int, sample: Sample) -> None:
        """Keep a block's values at a point."""
        samples = self._samples[number]
        samples.pop(sample.x.tobytes(), None)
        samples[sample.x.tobytes()] = sample
        self._latest.clear()
        if len(samples) > REMEMBERED:
            del samples[next(iter(samples))]

    def briefing(self, number: int, columns: Indices | None = None) -> Briefing:
        """Return that for a task of a block, on its own variables or on these."""
        estimates = self.estimates
        columns = self.parts[number].indices if columns is None else columns
        return Briefing(
            estimates.typical[columns],
            None if estimates.origin is None else estimates.origin[columns],
            list(map(self.precision, self._functions[number])),
            estimates.is_central,
            self.budget.deadline,
            self._distrusted,
        )

    def account(self, number: int, usage: list[Usage]) -> None:
        """Add a task's calls of a block's functions to the counts."""
        self._counts[number] += usage[0].nfev, usage[0].njev
        for function, used in zip(self._functions[number], usage, strict=True):
            function.resolution = max(function.resolution, used.resolution)
            function.caught += used.caught
            if function is self.objective:
                function.nfev = max(function.nfev, int(self._counts[number, 0]))
                function.njev = max(function.njev, int(self._counts[number, 1]))
            else:
                function.nfev, function.njev = function.nfev + used.nfev, function.njev + used.njev
            differences = self.differences.get(function)
            if used.steps is not None and isinstance(differences, _GatheredDifferences):
                differences.steps[self.parts[number].indices] = used.steps


class _Gathered(Function):
    """A function whose values and derivatives the blocks have already checked and counted."""

    def __init__(
        self, name: str, size: int, fun: Callable[[Array], Array], jac: Callable[[Array], Matrix]
    ) -> None:
        super().__init__(name, fun, jac, size=size)
        self._gather_jacobian = jac  # `jac` itself is unset if any block takes differences

    def values(self, x: Array) -> Array:
        return self.fun(x)

    def jacobian(self, x: Array) -> Matrix:
        return self._gather_jacobian(x)


class _GatheredGroup(Group):
    def tabulate(self, points: Iterable[Array], count: int) -> Array:
        return np.array([self.values(x) for x in points])


class _GatheredDifferences(Differences):
    """Stands for the differences that the blocks take themselves."""

    def seek_pattern(self, x: Array, estimates: Estimates) -> None:
        """Leave that to the blocks."""

    def jacobian(self, x: Array, values: Array, estimates: Estimates) -> Matrix:
        return self.group.members[0].jacobian(x)


def _widened(matrix: Matrix, columns: Indices, n: int) -> Matrix:
    """Return the CSR matrix with n columns that has this one's at the given positions."""
    own = sparse.csr_array(matrix)
    parts = own.data, columns[own.indices], own.indptr
    return sparse.csr_array(parts, shape=(own.shape[0], n)).sorted_indices()
