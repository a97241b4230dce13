"""Run a search, and put what it has found into one result."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments, Solver
from .._interface.display import print_ending
from .._interface.options import KNOWN, read_options
from .._interface.result import PER_CONSTRAINT, attach_result
from .._types import Array, Mask
from .._verdict.outcome import Ending
from .._workers import opened_mapper
from .branching import MOST_NODES, BranchAndBound
from .ledger import Ledger
from .multistart import Multistart
from .options import OPTIONS, read_integrality, read_rng, read_starts

CAUSES = {
    None: f"the limit of {MOST_NODES:,} nodes",
    Ending.ITERATION_LIMIT: "`maxiter`",
    Ending.EVALUATION_LIMIT: "`maxfev`",
    Ending.TIME_LIMIT: "`maxtime`",
    Ending.CALLBACK: "the callback",
    Ending.INTERRUPTED: "an exception",
}


def search(solver: Solver, arguments: Arguments) -> OptimizeResult:
    """Return the best of the local solves that `starts` and `integrality` ask for."""
    given, n = arguments.options, arguments.x0.size
    starts, rng = read_starts(given.get("starts"), n), read_rng(given.get("rng"))
    is_whole = read_integrality(given.get("integrality"), arguments.lower, arguments.upper)
    arguments = replace(arguments, options={k: v for k, v in given.items() if k not in OPTIONS})
    if starts is None and (is_whole is None or not is_whole.any()):
        return OptimizeResult(
            solver(arguments), **{} if is_whole is None else {"mip_node_count": 1}
        )
    settings = read_options({k: v for k, v in given.items() if k in KNOWN}, arguments.tol, n)
    with opened_mapper(settings.workers) as mapper:
        ledger = Ledger(solver, arguments, settings, mapper)
        found = _Search(ledger, starts, rng, is_whole)
        try:
            found.run()
        except BaseException as error:
            ledger.interrupted(getattr(error, "result", None))
            if ledger.latest is not None:
                attach_result(error, found.result())
            raise
        result = found.result()
    if settings.verbosity > 0:
        print_ending(result)
    return result


class _Search:
    """With both options, each minimum of the relaxation is a root, and the best whole point's
    other variables get the starts again."""

    def __init__(
        self, ledger: Ledger, starts: int | Array | None, rng: Any, is_whole: Mask | None
    ) -> None:
        self._ledger, self._starts, self._rng, self._is_whole = ledger, starts, rng, is_whole
        self._relaxed = Multistart(ledger, 1 if starts is None else starts, rng)
        self._fixed: Multistart | None = None
        self._tree = None
        if is_whole is not None and is_whole.any():
            if ledger.problem.kept.any():
                raise ValueError("`integrality` cannot be used with a `keep_feasible` constraint.")
            self._tree = BranchAndBound(ledger, is_whole)

    def run(self) -> None:
        arguments, relaxed, tree = self._ledger.arguments, self._relaxed, self._tree
        if tree is None or self._is_whole is None:
            relaxed.run(arguments.x0)
            return
        box = (
            np.where(self._is_whole, np.ceil(arguments.lower) + 0.0, arguments.lower),
            np.where(self._is_whole, np.floor(arguments.upper), arguments.upper),
        )
        relaxed.run(np.clip(arguments.x0, *box), box)
        if relaxed.best is None or relaxed.best.status in (Ending.UNBOUNDED, Ending.UNDEFINED):
            return
        tree.run(box, [each.result for each in relaxed.in_order] or [relaxed.best])
        if self._starts is not None and tree.incumbent is not None:
            self._fixed = Multistart(self._ledger, self._starts, self._rng)
            self._fixed.run(tree.incumbent.result.x, tree.incumbent.box)

    def result(self) -> OptimizeResult:
        ledger, ending = self._ledger, self._ledger.ending
        result = OptimizeResult(self._relaxed.best or ledger.latest)
        listed: Multistart | None = self._relaxed
        notes = [result.message]
        if self._tree is not None:
            listed = self._fixed if self._fixed is not None and self._fixed.minima else None
            result, notes = self._with_whole_numbers(self._tree, result, listed)
        if self._starts is not None:
            result.minima = [each.as_dict() for each in listed.in_order] if listed else []
            notes += [listed.summary()] if listed else []
        if ending is not None:
            notes.append(f"The search was ended by {CAUSES[ending]}.")
        if ending in (Ending.CALLBACK, Ending.INTERRUPTED):
            result.update(success=False, status=int(ending))
        if self._is_whole is not None:
            result.mip_node_count = 1 if self._tree is None else self._tree.nodes
        result.message = " ".join(
            note if note.endswith((".", ")")) else f"{note}." for note in notes
        )
        return ledger.finished(result)

    def _with_whole_numbers(
        self, tree: BranchAndBound, relaxed: OptimizeResult, fixed: Multistart | None
    ) -> tuple[OptimizeResult, list[str]]:
        ending, nodes = self._ledger.ending, f"{tree.nodes} node{'' if tree.nodes == 1 else 's'}"
        is_complete = tree.bound == np.inf and (ending is None or fixed is not None)
        status = Ending.ITERATION_LIMIT if ending is None else ending
        if tree.incumbent is None:
            result, notes = relaxed, [f"No integer point that fits was found in {nodes}."]
            if relaxed.success:
                notes.append("This x solves the problem with fractions allowed.")
                if is_complete:
                    status = Ending.STALLED if tree.doubts else Ending.INFEASIBLE
                    notes.append("Loosen the constraints, or try `starts`.")
                result.update(success=False, status=int(status))
            else:
                notes.append(f"With fractions allowed: {relaxed.message}")
        else:
            result = OptimizeResult(fixed.in_order[0].result if fixed else tree.incumbent.result)
            notes = [
                result.message,
                f"The best integer point in {nodes}: optimal if the model is convex.",
            ]
            if not is_complete:
                gap = f"a gap of {result.fun - tree.bound:.2e} to the bound {tree.bound:.8g}"
                notes = [f"The best integer point in {nodes}, with {gap}."]
                result.update(success=False, status=int(status))
        if tree.doubts:
            notes.append(
                f"The solves at {tree.doubts} integer points failed, and were passed over."
            )
        if ending is None and not is_complete:
            notes.append(f"The search was ended by {CAUSES[None]}. Bound the integer variables.")
        if not self._ledger.arguments.has_bounds:
            result.update({name: result[name][:-1] for name in PER_CONSTRAINT if name in result})
        return result, notes
