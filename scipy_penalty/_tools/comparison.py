"""`compare`: several solvers on one problem, each answer judged by `check_kkt`."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from .._interface.bounds import read_bounds, read_start
from .._interface.constraints import listed
from .._interface.options import read_options
from .._interface.result import NOTE
from .._minimize import minimize
from .._search.options import read_integrality
from .._types import Array
from .._workers import Portable
from .check import check_kkt, kkt_error
from .plots import plot_convergence, plot_paths
from .posing import problem_at
from .survey import Survey
from .tables import Table, notes_as_text, page_as_html
from .trial import Trial, run_trial

USUAL_METHODS = ("hyperbolic", "auglag", "barrier", "SLSQP", "trust-constr")
HEADINGS = ("method", "claimed", "found", "KKT error", "fun", "maxcv", "nfev", "njev", "seconds")
WORD_COLUMNS = 3  # these come first and are set flush left; numbers are set flush right
# What other solvers' default tolerances often leave. The value's error is about the first's square.
NEARLY_OPTIMAL, NEARLY_FEASIBLE = 1e-2, 1e-4


class Comparison:
    """What `compare` returns. It prints as a table, in a terminal or a notebook, and pickles.

    Attributes
    ----------
    results : dict of OptimizeResult
        Each solver's result. One that raised has ``success=False`` and the error as `message`.
    best : str or None
        The solver with the lowest value among those whose point `check_kkt` accepts.
    unfinished : OptimizeResult or None
        After Ctrl-C, the best result so far of the run that it cut short, if that was one of ours.

    Examples
    --------
    >>> from scipy_penalty import compare
    >>> table = compare(lambda x: x @ x, [2, 1], ["auglag"], bounds=[(1, 3), (0, 3)])
    >>> table.best, table.results["auglag"].x.round(4)
    ('auglag', array([1., 0.]))
    """

    def __init__(self, trials: dict[str, Trial], posing: Portable, x0: Array) -> None:
        paths = {name: t.path(x0) for name, t in trials.items() if t.check is not None}
        self._trials, self._counts = trials, {name: path[0] for name, path in paths.items()}
        self._survey = Survey(x0, {name: path[1] for name, path in paths.items()}, posing)
        self.unfinished: OptimizeResult | None = None
        self.results: dict[str, OptimizeResult] = {name: t.result for name, t in trials.items()}
        verified = {name: t.check.fun for name, t in trials.items() if t.check and t.check.ok}
        self.best: str | None = min(verified, key=verified.__getitem__, default=None)

    def plot(self, ax: Any = None) -> Any:
        """Draw each solver's error against its evaluations, and return the Matplotlib axes.

        The problem's functions are called once more at each iterate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from scipy_penalty import compare
        >>> table = compare(lambda x: x @ x, [2, 1], ["auglag", "SLSQP"])
        >>> table.plot(Figure().subplots()).get_xlabel()
        'objective evaluations'
        """
        return plot_convergence(ax, self._survey, self._counts, self.best)

    def plot_paths(self, ax: Any = None) -> Any:
        """Draw a two-variable problem with each solver's path, and return the Matplotlib axes.

        The problem's functions are called on a grid of 10,000 points inside the bounds.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from scipy_penalty import compare
        >>> table = compare(lambda x: x @ x, [2, 1], ["auglag", "SLSQP"])
        >>> table.plot_paths(Figure().subplots()).get_xlabel()
        'x[0]'
        """
        return plot_paths(ax, self._survey)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as plain data, so that the private classes are free to change."""
        trials = {
            name: {field.name: getattr(trial, field.name) for field in fields(trial)}
            for name, trial in self._trials.items()
        }
        return _restored, (trials, self._survey.x0, self._survey.stored(), self.unfinished)

    def __repr__(self) -> str:
        table = Table(HEADINGS, list(self._rows()), WORD_COLUMNS)
        return "\n".join([table.text(), "", *notes_as_text(self._notes())])

    def _repr_html_(self) -> str:
        return page_as_html([Table(HEADINGS, list(self._rows()), WORD_COLUMNS)], self._notes())

    def _rows(self) -> Iterator[tuple[str, ...]]:
        for name, trial in self._trials.items():
            result, check, seconds = trial.result, trial.check, f"{trial.seconds:.3f}"
            if check is None:
                yield name, "error", *["-"] * (len(HEADINGS) - 3), seconds
                continue
            error = kkt_error(check)
            yield (
                name, "success" if result.get("success") else "failure", _found(check, error),
                f"{error:.1e}", f"{check.fun:#.8g}", f"{check.maxcv:.1e}", str(result.nfev),
                str(result.get("njev", "-")), seconds,
            )  # fmt: skip

    def _notes(self) -> Iterator[str]:
        yield "No answer was verified." if self.best is None else f"Best: {self.best}"
        for name, trial in self._trials.items():
            if trial.check is not None and not trial.result.get("success"):
                yield f"{name}: {trial.result.get('message', 'no message')}"
            yield from (f"{name}: {note}" for note in trial.notes)


def _restored(
    trials: dict[str, Any], x0: Array, survey: dict[str, Any], unfinished: OptimizeResult | None
) -> Comparison:
    """Return a pickled comparison. Pickles name this function, so it must stay here."""
    comparison = Comparison({name: Trial(**t) for name, t in trials.items()}, Portable(None), x0)
    comparison._survey.restore(survey)
    comparison.unfinished = unfinished
    return comparison


def compare(
    fun: Callable[..., Any], x0: ArrayLike, methods: Any = None, **minimize_arguments: Any
) -> Comparison:
    """Run several solvers on one problem, and check each answer with `check_kkt`.

    Parameters
    ----------
    fun, x0
        As for `minimize`.
    methods : iterable or dict, optional
        Anything that `minimize` takes as `method`. The default is our three methods, SLSQP and
        trust-constr. A dict maps your own labels to methods, or to dicts of arguments of
        `minimize` that replace the shared ones for that run.
    **minimize_arguments
        The other arguments of `minimize`, shared by all runs. A `tol` applies to the check too.
        SciPy's methods are stopped at `maxtime`, and run without the options that only ours have.

    Returns
    -------
    Comparison
        Prints as a table. It has `results` by name, the name of the `best`, and the methods
        ``plot(ax=None)`` and ``plot_paths(ax=None)``. A solver's exception becomes a row.

    Raises
    ------
    KeyboardInterrupt
        After Ctrl-C. Its `result` is the `Comparison` of the runs that had finished.

    Examples
    --------
    SLSQP stops at once on a tiny objective, and calls that a success.

    >>> from scipy_penalty import compare
    >>> line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    >>> table = compare(lambda x: 1e-9 * x @ x, [2, 0], ["SLSQP", "auglag"], constraints=line)
    >>> table.results["SLSQP"].x.round(4), table.best
    (array([2., 0.]), 'auglag')
    """
    if "method" in minimize_arguments:
        raise TypeError("`compare` takes `methods`, a list, in place of `method`.")
    runs = _labelled(USUAL_METHODS if methods is None else methods)
    for run in runs.values():
        inspect.signature(minimize).bind(fun, x0, **minimize_arguments | run)  # no misspelt name
    x, shared = read_start(x0), dict(minimize_arguments)
    if isinstance(bounds := shared.get("bounds"), Iterator):
        bounds = list(bounds)
    args, jac = shared.get("args", ()), shared.get("jac")
    constraints = listed(shared.get("constraints"))
    shared.update(fun=fun, x0=x, bounds=bounds, constraints=constraints)
    box = read_bounds(bounds, x.size)
    if not np.isfinite(start := np.clip(x, *box)).all():
        raise ValueError("Every entry of `x0` must be finite.")
    posing = fun, args, jac, box, constraints
    problem_at(start, *posing)  # bad input raises here
    tol = read_options({}, shared.get("tol"), x.size).tolerances.optimality
    integrality = (shared.get("options") or {}).get("integrality")
    is_whole, lower, upper = read_integrality(integrality, *box)

    def check(answer: Array) -> OptimizeResult:
        limits = bounds
        if is_whole is not None and np.isfinite(answer).all():
            # With the whole variables fixed, a fraction counts as a violation.
            whole = np.clip(np.round(answer), np.ceil(lower), np.floor(upper))
            limits = Bounds(*(np.where(is_whole, whole, side) for side in (lower, upper)))
        return check_kkt(fun, answer, args, jac, limits, constraints, tol)

    trials: dict[str, Trial] = {}
    try:
        for label, run in runs.items():
            trials[label] = run_trial(shared | run, check)
    except KeyboardInterrupt as interrupt:
        _hand_over(Comparison(trials, Portable(posing), start), interrupt)
        raise
    return Comparison(trials, Portable(posing), start)


def _hand_over(finished: Comparison, interrupt: Any) -> None:
    """Put the comparison on the exception, in place of the result and note of a single solve."""
    finished.unfinished, interrupt.result = getattr(interrupt, "result", None), finished
    interrupt.__notes__ = [n for n in getattr(interrupt, "__notes__", ()) if n != NOTE]
    interrupt.add_note(
        "This exception's `.result` holds the comparison of the runs that had finished: "
        f"{', '.join(finished.results) or 'none'}."
    )


def _labelled(methods: Any) -> dict[str, dict[str, Any]]:
    """Return, under each label, the arguments that are that run's own."""
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        pairs = [(_name(method), method) for method in listed(methods)]
    runs = {
        label: {"method": "auto"}
        | (dict(own) if isinstance(own, Mapping) else {"method": own or "auto"})
        for label, own in pairs
    }
    if not runs or len(runs) < len(pairs):
        raise ValueError(
            "`methods` must hold at least one method, and no name twice; got "
            f"{[label for label, _ in pairs]}. A dict lets you choose the labels."
        )
    return runs


def _name(method: Any) -> str:
    return str(getattr(method, "name", None) or getattr(method, "__name__", method))


def _found(check: OptimizeResult, error: float) -> str:
    if check.ok:
        return "optimal"
    verdict = check.message.partition(":")[0].lower()
    is_near = error <= NEARLY_OPTIMAL and check.violation <= NEARLY_FEASIBLE
    return "nearly" if is_near and verdict != "undecided" else verdict
