"""The ordinary problem that the engine is given: graphs in place of functions, and smooth kinks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult

from .._fits import SumOfSquares
from .._interface.call import Arguments
from .._interface.constraints import OwnConstraint, given_name
from .._interface.result import PER_CONSTRAINT, in_slsqp_order
from .._problem.problem import ALWAYS_DENSE, DENSE_SHARE, NEVER_DENSE, Constraint
from .._types import Array
from .function import TracedFunction
from .graphs.graph import Graph
from .graphs.kinks import find_lifts
from .lifting import Lifted, OfFirst, Placed

FEW_SWEEPS = 25  # of a graph for its Hessian: about the steps that quasi-Newton updates would add


@dataclass
class _Member:
    """One function in the form, with what stands for it."""

    limits: Constraint
    source: Any  # None if it is not traced
    lifted: Lifted | None = None
    is_smooth: bool = True
    columns: Any = None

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
        self._objective = self._objective_fields(arguments)
        start = self._extended(arguments.x0)
        self._constraints = [
            self._constraint(member, given, start)
            for member, given in zip(self._members[1:], arguments.constraints, strict=True)
        ]
        self._constraints += [self._kink_rows(member, start) for member in self._lifted]

    def _lift(self, member: _Member, box: tuple[Array, Array], may_lift: bool) -> None:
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

    def _placed(self, member: _Member, source: Any = None) -> Placed:
        source = source or (member.lifted.graph if member.lifted else member.source)
        return Placed(source, member.columns, self._size, self._is_sparse)

    def _objective_fields(self, arguments: Arguments) -> dict[str, Any]:
        member = self._members[0]
        if member.source is None and not self._lifted:
            return {}
        if member.source is None:
            function = member.limits.function
            jac = arguments.jac if function.jac is None else self._placed(member, function).jacobian
            fun = OfFirst(lambda x: function.fun(x, *function.args), self._n)
            return {"fun": fun, "jac": jac, "args": (), "hess": None, "hessp": None}
        placed = self._placed(member)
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
        if (function := member.limits.function).hess is not None and not self._lifted:
            return fields | {"hess": lambda x: function.hessian(x, np.ones(1)), "hessp": None}
        return fields | {"hess": placed.hessian if self._has_hessians else None, "hessp": None}

    def _constraint(self, member: _Member, given: Any, start: Array) -> Any:
        limits, function = member.limits, member.limits.function
        if member.source is None and not self._lifted:
            return given
        kept = False if limits.kept is None else limits.kept
        if member.source is not None:
            found = self._of_graph(member, member.graph, limits.lower, limits.upper, start)
        elif function.linear:
            matrix = self._placed(member, function).jacobian(start)
            found = LinearConstraint(matrix, limits.lower, limits.upper)
        else:
            jac = "2-point" if function.jac is None else self._placed(member, function).jacobian
            found = OwnConstraint(
                OfFirst(function.values, self._n), limits.lower, limits.upper, jac
            )
        found.name, found.keep_feasible = given_name(given), kept
        return found

    def _kink_rows(self, member: _Member, start: Array) -> Any:
        assert member.lifted is not None
        count = member.lifted.rows.shape[0]
        found = self._of_graph(
            member, member.lifted.rows, np.zeros(count), np.full(count, np.inf), start
        )
        found.name = f"the kinks of {member.limits.function.name}".replace('"', "")
        return found

    def _of_graph(
        self, member: _Member, graph: Graph | None, lower: Array, upper: Array, start: Array
    ) -> Any:
        """Return a constraint, which is a linear one if the graph shows that."""
        placed = self._placed(member, graph if member.lifted else None)
        if (
            graph is not None
            and member.is_smooth
            and not member.source.can_jump
            and not graph.curvature[0]
        ):
            offset = placed.values(0.0 * start)
            if np.isfinite(offset).all():
                return LinearConstraint(placed.jacobian(start), lower - offset, upper - offset)
        hess = placed.hessian if self._has_hessians else None
        return OwnConstraint(placed.values, lower, upper, placed.jacobian, hess)

    def _extended(self, x: Array) -> Array:
        return np.concatenate([x, *(m.lifted.start(x) for m in self._lifted if m.lifted)])

    def call(self, arguments: Arguments) -> Arguments:
        """Return the call that solves this form from the same start, in the same box."""
        options = dict(arguments.options)
        if self._knows_pattern:
            options.setdefault("sparse_jacobian", self._is_sparse)
        changes: dict[str, Any] = {"constraints": self._constraints, "options": options}
        if self._lifted:
            options.pop("warm_start", None)  # which has no multipliers for the new rows
            least = [m.lifted.least for m in self._lifted if m.lifted]
            changes |= {
                "x0": self._extended(arguments.x0),
                "lower": np.concatenate([arguments.lower, *least]),
                "upper": np.append(arguments.upper, np.full(self._size - self._n, np.inf)),
                "has_bounds": True,
            }
        return replace(arguments, **self._objective, **changes)

    def restated(self, found: OptimizeResult, has_bounds: bool) -> OptimizeResult:
        """Return a result or a state in the user's own variables and constraints."""
        result, x, count = OptimizeResult(found), found.x[: self._n].copy(), len(self._members) - 1
        if self._lifted:
            self._drop_lifts(result, has_bounds)
        for k, member in enumerate(self._members[1:]):
            if member.source is not None:  # a linear constraint has left its offset in its limits
                result.constr[k] = member.source.values(x)
        if self._lifted and (objective := self._members[0].source) is not None:
            result.fun = objective.values(x)[0]
        limits = [(member.limits.lower, member.limits.upper) for member in self._members[1:]]
        if self._lifted and count:
            result.multipliers = in_slsqp_order(limits, [-each for each in result.v[:count]])
        return result

    def _drop_lifts(self, result: OptimizeResult, has_bounds: bool) -> None:
        n, count, objective = self._n, len(self._members) - 1, self._members[0]
        if objective.lifted is not None:  # its rows' multipliers give the subgradient
            slopes = objective.lifted.rows.jacobian(result.x[objective.columns])
            result.jac = result.grad = result.grad[:n] + slopes.T.dot(result.v[count])[:n]
        for name in "x", "jac", "grad", "lagrangian_grad":
            result[name] = result[name][:n].copy()
        for name in PER_CONSTRAINT:
            last = result[name][-1]
            of_bounds = [last[:n] if np.ndim(last) else last] if has_bounds else []
            result[name] = result[name][:count] + of_bounds
        result.multipliers = np.zeros(0)
        for name in "hess", "scales":
            result.pop(name, None)
        for step in result.get("history", ()):
            step["x"] = step["x"][:n]
