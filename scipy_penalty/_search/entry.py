"""Run a search, and put what it has found into one result."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments, Solver
from .._interface.display import print_ending
from .._interface.messages import FIXED
from .._interface.options import KNOWN, read_options
from .._interface.result import PER_CONSTRAINT, attach_result
from .._types import Array, Mask
from .._verdict.outcome import Ending
from .._workers import opened_mapper
from .branching import MOST_NODES, BranchAndBound
from .ledger import BUDGETS, Ledger
from .multistart import Multistart
from .options import OPTIONS, read_integrality, read_rng, read_starts

CAUSES = {Ending.CALLBACK: "the callback", Ending.INTERRUPTED: "an exception"}


def search(solver: Solver, arguments: Arguments) -> OptimizeResult:
    """Return the best of the local solves that `starts` and `integrality` ask for."""
    given, n = arguments.options, arguments.x0.size
    starts, rng = read_starts(given.get("starts"), n), read_rng(given.get("rng"))
    is_whole, lower, upper = read_integrality(
        given.get("integrality"), arguments.lower, arguments.upper
    )
    options = {k: v for k, v in given.items() if k not in OPTIONS}
    arguments = replace(arguments, options=options, lower=lower, upper=upper)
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
            result = found.result()
        except BaseException as error:
            ledger.interrupted(getattr(error, "result", None))
            if ledger.latest is not None:
                attach_result(error, found.result())
            raise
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
        if tree is None:
            relaxed.run(arguments.x0)
            return
        tree.try_start()
        relaxed.run(np.clip(arguments.x0, *tree.box), tree.box)
        if (root := relaxed.best) is None or root.status == Ending.UNBOUNDED:
            return
        if root.status == Ending.UNDEFINED and tree.incumbent is None:
            return
        tree.run([each.result for each in relaxed.in_order] or [root])
        if self._starts is not None and (best := tree.incumbent) and self._ledger.goes_on():
            self._fixed = Multistart(self._ledger, self._starts, self._rng)
            self._fixed.run_after(best.result, best.result.x, best.box)

    def result(self) -> OptimizeResult:
        ledger, ending = self._ledger, self._ledger.ending
        result = OptimizeResult(self._relaxed.best or ledger.latest)
        listed: Multistart | None = self._relaxed
        notes = [result.message]
        if self._tree is not None:
            listed = self._fixed
            result, notes = self._with_whole_numbers(self._tree, result, listed)
        if self._starts is not None:
            result.minima = [each.as_dict() for each in listed.in_order] if listed else []
            notes += [listed.summary()] if listed else []
        if ending is not None:
            cause = CAUSES.get(ending) or f"`{BUDGETS[ending]}` = {ledger.setting(ending)}"
            notes.append(f"The search was ended by {cause}.")
        if ending in (Ending.CALLBACK, Ending.INTERRUPTED):
            result.update(success=False, status=int(ending))
        if self._is_whole is not None:
            result.mip_node_count = 1 if self._tree is None else max(self._tree.nodes, 1)
        result.message = " ".join(
            note if note.endswith((".", ")")) else f"{note}." for note in notes
        )
        return ledger.finished(result)

    def _with_whole_numbers(
        self, tree: BranchAndBound, relaxed: OptimizeResult, fixed: Multistart | None
    ) -> tuple[OptimizeResult, list[str]]:
        nodes = f"{max(tree.nodes, 1)} node{'s' * (tree.nodes > 1)}"
        ending, notes = self._tree_ending(tree, relaxed)
        if tree.incumbent is not None:
            result = OptimizeResult(fixed.in_order[0].result if fixed else tree.incumbent.result)
            best = f"The best integer point in {nodes}"
            if ending is None:
                notes += [
                    _without_effects_of_fixing(result.message, relaxed.message),
                    f"{best}: optimal if the model is convex.",
                ]
            elif (bound := tree.bound) == -np.inf:
                notes.insert(0, f"{best}, with no bound on how much lower another may be.")
            else:
                gap = f"a gap of {result.fun - bound:.2e} to the bound {bound:.12g}"
                notes.insert(0, f"{best}, with {gap}.")
        elif tree.start is not None:
            result, ending = OptimizeResult(tree.start), ending or Ending(tree.start.status)
            notes.insert(0, f"No integer point was certified in {nodes}. This x has those of x0.")
        else:
            result = relaxed
            notes.insert(0, f"No integer point that fits was found in {nodes}.")
            if relaxed.success:
                notes.append("This x solves the problem with fractions allowed.")
                notes += [] if ending else ["Loosen the constraints, or try `starts`."]
                ending = ending or Ending.INFEASIBLE
        if not relaxed.success and (result is relaxed or relaxed.status == Ending.UNBOUNDED):
            notes.append(f"With fractions allowed: {relaxed.message}")
        if tree.undefined:
            notes.append(
                f"Integer points passed over for NaN or infinite values: {tree.undefined}."
            )
        if ending is not None:
            result.update(success=False, status=int(ending))
        if not self._ledger.arguments.has_bounds:
            result.update({name: result[name][:-1] for name in PER_CONSTRAINT if name in result})
        return result, notes

    def _tree_ending(
        self, tree: BranchAndBound, relaxed: OptimizeResult
    ) -> tuple[Ending | None, list[str]]:
        """Return why the tree leaves the answer open, and what to say; None if it does not."""
        if tree.bound == np.inf:
            return None, []
        if self._ledger.ending is not None or not tree.nodes:
            return self._ledger.ending or Ending(relaxed.status), []
        if tree.nodes >= MOST_NODES:
            limit = f"The search was ended by the limit of {MOST_NODES:,} nodes."
            return Ending.ITERATION_LIMIT, [f"{limit} Bound the integer variables."]
        failed = [node.result for node in tree.unresolved]
        worst = min(failed, key=lambda each: each.status != Ending.UNBOUNDED)
        return Ending.UNBOUNDED if worst.status == Ending.UNBOUNDED else Ending.STALLED, [
            f"The solve failed at {len(failed)} integer point{'s' * (len(failed) > 1)} that may "
            f"be better. At x = {np.array2string(worst.x, threshold=12)}: {worst.message}"
        ]


def _without_effects_of_fixing(message: str, relaxed: str) -> str:
    """Return a whole point's message, less what holds only because the search fixed variables."""
    if message.startswith(FIXED):
        return "Optimization terminated successfully."
    sentences = re.split(r"(?<=\.) (?=[A-Z`])", message)
    return " ".join(each for each in sentences if "no slope" not in each or each in relaxed)
