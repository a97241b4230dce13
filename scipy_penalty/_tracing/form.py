"""The ordinary problem that the engine is given: graphs in place of functions, and smooth kinks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from .._fits import SumOfSquares
from .._interface.call import Arguments
from .._interface.constraints import OwnConstraint, given_name
from .._interface.options import read_steps
from .._interface.result import PER_CONSTRAINT, in_slsqp_order
from .._problem.problem import ALWAYS_DENSE, DENSE_SHARE, NEVER_DENSE, Constraint
from .._types import Array, Matrix
from .function import TracedFunction
from .graphs.graph import Graph
from .graphs.kinks import find_lifts
from .lifting import Lifted, OfFirst, Placed
from .slopes import OneSided

FEW_SWEEPS = 25  # of a graph for its Hessian: about the steps that quasi-Newton updates would add
Box = tuple[Array, Array]
STEP_OPTIONS = "eps", "finite_diff_rel_step"


@dataclass
class _Member:
    """One function in the form, with what stands for it."""

    limits: Constraint
    source: Any  # None if it is not traced
    lifted: Lifted | None = None
    is_smooth: bool = True
    is_one_piece: bool = False  # in the box, and in its own and its new variables
    columns: Any = None
    affine: tuple[Matrix, Array] | None = None  # its matrix and offset, if its graph is linear

    @property
    def graph(self) -> Graph | None:
        return self.lifted.graph if self.lifted else getattr(self.source, "graph", None)


class Form:
    """Translates a call into the traced problem, and its results back.

    Parameters
    ----------
    functions : list of Constraint
        The objective, with an upper limit alone, and then the constraints.
    sources : mapping
        What has been traced, by its place in that list.
    lifts : bool
        Whether kinks may become variables.
    """

    def __init__(
        self,
        arguments: Arguments,
        functions: list[Constraint],
        sources: Mapping[int, Any],
        lifts: bool,
    ) -> None:
        self._n = self._size = arguments.x0.size
        self._members = [_Member(each, sources.get(k)) for k, each in enumerate(functions)]
        for member in self._members:
            self._lift(member, (arguments.lower, arguments.upper), lifts)
        self._lifted = [member for member in self._members if member.lifted is not None]
        graphs = [m.graph for m in self._members if m.graph] + [
            m.lifted.rows for m in self._lifted if m.lifted
        ]
        is_fit = isinstance(arguments.fun, SumOfSquares)
        self._has_hessians = not is_fit and self._hessians_pay(graphs)
        self._is_sparse = self._size > ALWAYS_DENSE and (is_fit or self._has_sparse_hessian(graphs))
        self._knows_pattern = not is_fit and all(
            member.graph or member.limits.function.linear for member in self._members
        )
        self._least = np.concatenate([[], *(m.lifted.least for m in self._lifted if m.lifted)])
        box, start = self._box(arguments), self.extended(arguments.x0)
        magnitudes = np.array([np.abs(start), box[1] - box[0]])
        self._units = np.where(magnitudes > 0, magnitudes, 1.0).min(axis=0, initial=1.0)
        for member in self._members[1:]:
            member.affine = self._affine(member, member.graph, box)
        self._affine_kinks = [self._affine(m, m.lifted.rows, box) for m in self._lifted if m.lifted]

    @property
    def size(self) -> int:
        return self._size

    @property
    def is_one_piece(self) -> bool:
        """Whether no traced function has a kink or a jump left in the box."""
        return all(m.is_one_piece or m.source is None for m in self._members)

    @property
    def has_lifts(self) -> bool:
        return bool(self._lifted)

    def _box(self, arguments: Arguments) -> Box:
        free = np.full(self._least.size, np.inf)
        return np.append(arguments.lower, self._least), np.append(arguments.upper, free)

    def _lift(self, member: _Member, box: Box, may_lift: bool) -> None:
        member.columns, source = np.arange(self._n), member.source
        if not isinstance(source, TracedFunction):
            return
        limits = member.limits
        lifts = find_lifts(source.program, box, (limits.upper < np.inf, limits.lower > -np.inf))
        member.is_smooth = lifts.are_all and not lifts.slots.size
        if lifts.slots.size and may_lift and not source.has_branches and limits.kept is None:
            member.lifted, member.is_smooth = Lifted(source.program, lifts), lifts.are_all
            member.columns = np.append(member.columns, self._size + np.arange(lifts.slots.size))
            self._size += lifts.slots.size
        member.is_one_piece = member.is_smooth and not (lifts.has_safeguards or source.can_jump)

    def _hessians_pay(self, graphs: list[Graph]) -> bool:
        """They are used for all the functions or for none, and never among kinks."""
        for member in self._members:
            function = member.limits.function
            is_given = function.linear or (function.hess is not None and self._size == self._n)
            if not (member.is_smooth and (member.graph or is_given)):
                return False
        # Quasi-Newton updates cannot keep up with many new variables.
        return bool(self._lifted) or all(graph.curvature[1] <= FEW_SWEEPS for graph in graphs)

    def _has_sparse_hessian(self, graphs: list[Graph]) -> bool:
        entries = sum(graph.curvature[0] for graph in graphs)
        return self._size > NEVER_DENSE or entries < DENSE_SHARE * self._size**2

    def _placed(self, member: _Member, box: Box, source: Any = None) -> Placed:
        """Return a member, or another `source` in its variables, as a function of them all."""
        source, own = source or (member.graph if member.lifted else member.source), member.columns
        if member.source is not None:
            own_box = box[0][own], box[1][own]
            source = OneSided(source, member.source.is_piecewise, own_box, self._units[own])
        return Placed(source or member.limits.function, own, self._size, self._is_sparse)

    def _affine(self, member: _Member, graph: Any, box: Box) -> tuple[Matrix, Array] | None:
        if not member.is_one_piece or graph.curvature[0]:
            return None
        placed = self._placed(member, box, graph)
        origin = self.extended(np.clip(0.0, *box)[: self._n])
        matrix = placed.jacobian(origin)
        offset = placed.values(origin) - matrix @ origin
        return (matrix, offset) if np.isfinite(offset).all() else None

    def _objective(self, arguments: Arguments, box: Box) -> dict[str, Any]:
        member = self._members[0]
        function, placed = member.limits.function, self._placed(member, box)
        if member.source is None and not self._lifted:
            return {}
        if member.source is None:
            jac = arguments.jac if function.jac is None else placed.jacobian
            fun = OfFirst(function, self._n)
            return {"fun": fun, "jac": jac, "args": (), "hess": None, "hessp": None}
        if isinstance(arguments.fun, SumOfSquares):
            fit = replace(
                arguments.fun, residuals=placed.values, jac=placed.jacobian, sparsity=None
            )
            return {"fun": fit, "jac": None}
        fields = {
            "fun": placed.values,
            "jac": replace(placed, is_sparse=False).jacobian,
            "args": (),
        }
        if function.hess is not None and not self._lifted:
            return fields | {"hess": lambda x: function.hessian(x, np.ones(1)), "hessp": None}
        return fields | {"hess": placed.hessian if self._has_hessians else None, "hessp": None}

    def _constraint(self, member: _Member, given: Any, box: Box) -> Any:
        limits, function = member.limits, member.limits.function
        if member.source is None and not self._lifted:
            return given
        placed, ends = self._placed(member, box), (limits.lower, limits.upper)
        if member.source is not None:
            found = self._traced_rows(placed, member.affine, *ends)
            if function.hess is not None and not self._lifted:
                found.hess = function.hess
        elif function.linear:
            found = LinearConstraint(placed.jacobian(np.clip(0.0, *box)), *ends)
        else:
            rules = function.rules
            jac = rules.scheme if function.jac is None else placed.jacobian
            found = NonlinearConstraint(OfFirst(function, self._n), *ends, jac)
            found.finite_diff_rel_step = self._padded(rules.relative_step)
            if (pattern := rules.sparsity) is not None:
                parts = pattern.data, pattern.indices, pattern.indptr
                found.finite_diff_jac_sparsity = sparse.csr_array(
                    parts, shape=(function.size, self._size)
                )
        found.name = given_name(given)
        found.keep_feasible = False if limits.kept is None else limits.kept
        return found

    def _kink_rows(self, member: _Member, affine: Any, box: Box) -> Any:
        assert member.lifted is not None
        placed, zeros = (
            self._placed(member, box, member.lifted.rows),
            np.zeros(member.lifted.rows.shape[0]),
        )
        found = self._traced_rows(placed, affine, zeros, zeros + np.inf)
        found.name = f"the kinks of {member.limits.function.name}".replace('"', "")
        return found

    def _traced_rows(self, placed: Placed, affine: Any, lower: Array, upper: Array) -> Any:
        if affine is not None:
            return LinearConstraint(affine[0], lower - affine[1], upper - affine[1])
        hess = placed.hessian if self._has_hessians else None
        return OwnConstraint(placed.values, lower, upper, placed.jacobian, hess)

    def _padded(self, steps: Array | None) -> Array | None:
        """Return difference steps with some for the new variables, on which nothing depends."""
        return None if steps is None else np.pad(steps, (0, self._least.size), "maximum")

    def extended(self, x: Array) -> Array:
        """Return x with each new variable tight on its kink."""
        return np.concatenate([x, *(m.lifted.start(x) for m in self._lifted if m.lifted)])

    def values(self, place: int, x: Array) -> Array:
        """Return a traced function's values, from what the solver has in its place."""
        member = self._members[place]
        if member.affine is None:
            return member.source.values(x)
        return member.affine[0] @ self.extended(x) + member.affine[1]

    def call(self, arguments: Arguments) -> Arguments:
        """Return the call that solves this form from the same start, in the same box."""
        options, box = dict(arguments.options), self._box(arguments)
        if self._knows_pattern:
            options.setdefault("sparse_jacobian", self._is_sparse)
        pairs = zip(self._members[1:], arguments.constraints, strict=True)
        constraints = [self._constraint(member, given, box) for member, given in pairs]
        changes: dict[str, Any] = {"constraints": constraints, "options": options}
        if self._lifted:
            for member, affine in zip(self._lifted, self._affine_kinks, strict=True):
                constraints.append(self._kink_rows(member, affine, box))
            options.pop("warm_start", None)  # which has no multipliers for the new rows
            for name in STEP_OPTIONS:
                options[name] = self._padded(read_steps(options.get(name), name, self._n))
            start = self.extended(arguments.x0)
            changes |= {"x0": start, "lower": box[0], "upper": box[1], "has_bounds": True}
        return replace(arguments, **self._objective(arguments, box), **changes)

    def piecewise_parts(self, arguments: Arguments) -> Iterator[tuple[int, Placed, Any, Any]]:
        """Yield the place in the call, the function and the limits of each that has pieces."""
        box = self._box(arguments)
        for place, member in enumerate(self._members):
            if member.source is not None and member.source.is_piecewise:
                yield place, self._placed(member, box), member.limits.lower, member.limits.upper
        for place, member in enumerate(self._lifted, len(self._members)):
            assert member.lifted is not None
            yield place, self._placed(member, box, member.lifted.rows), 0.0, np.inf

    def restated(self, found: OptimizeResult, arguments: Arguments) -> OptimizeResult:
        """Return a result or a state in the user's own variables and constraints."""
        result, x, count = OptimizeResult(found), found.x[: self._n].copy(), len(self._members) - 1
        if self._lifted:
            self._drop_lifts(result, arguments)
        for k, member in enumerate(self._members[1:]):
            if member.source is not None:  # a linear constraint has left its offset in its limits
                result.constr[k] = member.source.values(x)
        if self._lifted and (objective := self._members[0].source) is not None:
            result.fun = objective.values(x)[0]
        limits = [(member.limits.lower, member.limits.upper) for member in self._members[1:]]
        if self._lifted and count:
            result.multipliers = in_slsqp_order(limits, [-each for each in result.v[:count]])
        return result

    def _drop_lifts(self, result: OptimizeResult, arguments: Arguments) -> None:
        n, count, objective = self._n, len(self._members) - 1, self._members[0]
        if objective.lifted is not None:  # its rows' multipliers give the subgradient
            rows = self._placed(objective, self._box(arguments), objective.lifted.rows)
            slopes = rows.jacobian(result.x)
            result.jac = result.grad = result.grad[:n] + slopes.T.dot(result.v[count])[:n]
        for name in "x", "jac", "grad", "lagrangian_grad":
            result[name] = result[name][:n].copy()
        for name in PER_CONSTRAINT:
            last = result[name][-1]
            of_bounds = [last[:n] if np.ndim(last) else last] if arguments.has_bounds else []
            result[name] = result[name][:count] + of_bounds
        result.multipliers = np.zeros(0)
        for name in "hess", "scales":
            result.pop(name, None)
        for step in result.get("history", ()):
            step["x"] = step["x"][:n]
