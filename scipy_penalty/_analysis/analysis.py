"""`analyze`, and the object that it returns."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

import copy
import pickle
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._interface.bounds import read_bounds, read_start
from .._interface.constraints import given_name
from .._interface.slips import suggestion, warn
from .._problem.problem import Problem
from .._tools.tables import notes_as_text, page_as_html
from .._types import Array
from . import doubts, report
from .extrapolation import MAX_ERROR
from .intervals import Profile
from .measurements import Measurements
from .posed import Posed
from .relaxation import least_violation
from .sensitivity import ByGradients, ByValues, Tangent, sensitivities

MOST_FOR_A_START = 200  # variables; with more, the covariance costs more than it saves an interval
Found = tuple[Any, list[str]]  # a figure, and the doubts about it


def analyze(
    fun: Callable[..., Any],
    x: ArrayLike | Mapping[str, Any],
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    *,
    options: Mapping[str, Any] | None = None,
) -> Analysis:
    """Say what an answer means: its shadow prices, standard errors and sensitivities.

    Nothing is computed until it is asked for, and nothing twice. A figure that cannot be trusted
    comes with an `OptimizeWarning` that says why, and a note under the printed table.

    Parameters
    ----------
    fun, args, jac, hess, bounds, constraints
        The problem, as for `minimize`. A constraint may have a name: the key ``"name"`` of a dict,
        or an attribute ``name``.
    x : array_like or OptimizeResult
        The answer, from any solver.
    options : dict, optional
        Those of `minimize` that say how to call the functions, such as `catch` and `vectorized`.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> from scipy_penalty import analyze
    >>> demand = {"type": "eq", "fun": lambda x: x.sum() - 3, "name": "demand"}
    >>> analysis = analyze(lambda x: x[0] ** 2 + 2 * x[1] ** 2, [2, 1], constraints=demand)
    >>> analysis.shadow_prices[0].round(4), analysis.stderr.round(4)
    (array([4.]), array([0.4082, 0.4082]))
    """
    point = read_start(x["x"] if isinstance(x, Mapping) and "x" in x else x, "x")
    if not np.isfinite(point).all():
        raise ValueError(f"Every entry of `x` must be finite, got {point}.")
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {type(fun).__name__}.")
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    read_bounds(bounds, point.size)
    return Analysis(
        point, Posed(fun, args, jac, hess, bounds, constraints, dict(options or {})), {}
    )


class Analysis:
    """What `analyze` returns. It prints as a table, and pickles with all that it has computed.

    Attributes
    ----------
    x : ndarray
        The answer.
    shadow_prices : list of ndarray
        For each constraint, and then for the bounds if any were given: the change of the least
        value for each unit by which the active limit is raised.
    covariance : ndarray
        The inverse of the Lagrangian's Hessian along the active constraints. It is the covariance
        of x if `fun` is minus a log-likelihood, and inf where the data say nothing.
    stderr : ndarray
        The roots of its diagonal.
    notes : list of str
        Every doubt about the figures that have been computed.

    Examples
    --------
    >>> from scipy_penalty import analyze
    >>> analyze(lambda x: (x[0] - 2) ** 2, [1], bounds=[(0, 1)])
    Objective 1
    <BLANKLINE>
    Variable  Value  Lower  Upper  Shadow price
    x[0]          1      0      1            -2
    """

    __module__ = "scipy_penalty"  # which pickles name, so that this file is free to move

    def __init__(self, x: Array, posed: Posed | None, found: dict[Hashable, Found]) -> None:
        self._x, self._given, self._found = x, posed, found
        self._warned: set[str] = set()

    @property
    def x(self) -> Array:
        return self._x.copy()

    @property
    def shadow_prices(self) -> list[Array]:
        return self._told("point", self._summary)["prices"]

    @property
    def covariance(self) -> Array:
        return self._told("covariance", self._covariance)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def notes(self) -> list[str]:
        if self._given is not None:
            self._once("point", self._summary)
        return self._notes_so_far()

    def interval(
        self, g: int | Callable[[Array], float], level: float = 0.95
    ) -> tuple[float, float]:
        """Return a confidence interval by profile likelihood. `fun` is minus a log-likelihood.

        Parameters
        ----------
        g : int or callable
            The index of a variable, or a function ``g(x) -> float``.
        level : float, optional
            The confidence, between 0 and 1.

        Returns
        -------
        low, high : float
            Infinite where the data set no limit, and NaN if that end could not be found.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy_penalty import analyze
        >>> np.round(analyze(lambda x: x @ x / 2, [0.0]).interval(0), 3)
        array([-1.96,  1.96])
        """
        if not (
            callable(g) or (isinstance(g, Integral) and -self._x.size <= int(g) < self._x.size)
        ):
            raise ValueError(
                f"`g` must be a function, or an index below {self._x.size}; got {g!r}."
            )
        check_level(level)
        which = g if callable(g) else int(g) % self._x.size
        return self._told(("interval", which, level), lambda: self._interval(which, level))

    def sensitivity(self, pose: Callable[[Array], Mapping[str, Any]], p: ArrayLike) -> Array:
        """Return the derivative of the answer with respect to some parameters of the problem.

        Parameters
        ----------
        pose : callable
            ``pose(p)`` returns those arguments of `analyze` that depend on p, as a dict.
        p : array_like
            The parameters' present values.

        Returns
        -------
        ndarray, shape (n, len(p))
            It holds while the same limits stay active.

        Examples
        --------
        >>> from scipy_penalty import analyze
        >>> analysis = analyze(lambda x, t: (x[0] - 2 * t) ** 2, [6], args=(3,))
        >>> analysis.sensitivity(lambda p: {"args": (p[0],)}, [3]).round(4)
        array([[2.]])
        """
        if not callable(pose):
            raise TypeError(f"`pose` must be callable, got {type(pose).__name__}.")
        values = read_start(p, "p")
        key = "sensitivity", pose, values.tobytes()
        return self._told(key, lambda: self._sensitivity(pose, values))

    def relaxation(self, which: int | str) -> float:
        """Return the least violation of one constraint that lets all the others hold.

        Parameters
        ----------
        which : int or str
            Its index or its name. The violation of several rows is that of the worst.

        Returns
        -------
        float
            In the constraint's own units; inf if dropping it is not enough. The search is local.

        Examples
        --------
        >>> from scipy_penalty import analyze
        >>> goal = {"type": "ineq", "fun": lambda x: x[0] - 3, "name": "goal"}
        >>> round(analyze(sum, [1], bounds=[(0, 1)], constraints=goal).relaxation("goal"), 6)
        2.0
        """
        if ("relaxation", which) not in self._found:
            index = self._index(which)
            found = self._once(("relaxation", index), lambda: self._relaxation(index))
            self._found["relaxation", which] = found
        return self._told(("relaxation", which), lambda: self._found["relaxation", which])

    def __repr__(self) -> str:
        title, tables = self._report()
        notes = "\n".join(notes_as_text(self.notes))
        return "\n\n".join(filter(None, [title, *(table.text() for table in tables), notes]))

    def _repr_html_(self) -> str:
        title, tables = self._report()
        return page_as_html(tables, self.notes, title)

    def __getstate__(self) -> dict[str, Any]:
        """Keep what has been computed as plain data, and the problem too if it can be pickled."""
        found = {key: value for key, value in self._found.items() if _can_pickle(key)}
        lost = [
            note for key, (_, notes) in self._found.items() if key not in found for note in notes
        ]
        given = None if self._given is None else vars(self._given)
        given = given if _can_pickle(given) else None
        return {"x": self._x, "given": given, "found": found | {"other": (None, lost)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._x, self._found, self._warned = state["x"], state["found"], set()
        self._given = None if state["given"] is None else Posed(**state["given"])

    def _notes_so_far(self) -> list[str]:
        return list(dict.fromkeys(note for _, notes in self._found.values() for note in notes))

    def _once(self, key: Hashable, compute: Callable[[], Found]) -> Found:
        if key not in self._found:
            self._found[key] = compute()
        return self._found[key]

    def _told(self, key: Hashable, compute: Callable[[], Found]) -> Any:
        """Return a copy of a figure, having warned of each new doubt about it."""
        figure, notes = self._once(key, compute)
        if new := [note for note in notes if note not in self._warned]:
            self._warned.update(new)
            warn(" ".join(new))
        return copy.deepcopy(figure)

    def _report(self) -> tuple[str, list[Any]]:
        stderr = None
        if "covariance" in self._found:
            stderr = np.sqrt(self._found["covariance"][0].diagonal())
        if self._given is None and "point" not in self._found:
            return "Not yet analysed", report.tables(self._x, {"bounds": None, "rows": []}, stderr)
        figures = self._once("point", self._summary)[0]
        return f"Objective {figures['fun']:.10g}", report.tables(self._x, figures, stderr)

    @property
    def _posed(self) -> Posed:
        if self._given is None:
            raise RuntimeError(
                "This figure was not computed before the analysis was pickled, and its functions "
                "could not be pickled with it. Call `analyze` again."
            )
        return self._given

    @cached_property
    def _problem(self) -> Problem:
        return self._posed.problem(self._x)

    @cached_property
    def _measured(self) -> Measurements:
        return Measurements(self._posed, self._problem, self._x)

    def _summary(self) -> Found:
        measured = self._measured
        with np.errstate(all="ignore"):
            point, has_bounds = measured.point, self._posed.bounds is not None
            notes = [*measured.doubts, *doubts.about_limits(point), *doubts.about_prices(point)]
            return report.summary(measured.whole, point, has_bounds), notes

    def _covariance(self) -> Found:
        self._once("point", self._summary)
        with np.errstate(all="ignore"):
            point, spread = self._measured.point, self._measured.spread
        notes = [*self._measured.doubts, *doubts.about_spread(point, spread)]
        notes += [
            *doubts.about_stderr(point, spread),
            *doubts.about_inference(point, spread, self._measured.is_minimum),
        ]
        return spread.covariance, notes

    def _interval(self, which: Any, level: float) -> Found:
        def g(x: Array) -> float:
            return float(np.asarray(which(x.copy()) if callable(which) else x[which]).item())

        name = "the function" if callable(which) else self._name(which)
        found, notes = self._profile_ends(g, level)
        for side, (_, doubt) in zip(("lower", "upper"), found, strict=True):
            notes += [f"The {side} end for {name}: {doubt.rstrip('.')}."] if doubt else []
        return tuple(float(end) for end, _ in found), notes

    def _name(self, index: int) -> str:
        return f"x[{index}]"

    def _profile_ends(self, g: Callable[[Array], float], level: float) -> Found:
        """Return the lower and the upper end, each with its doubt; and the doubts about both."""
        self._once("point", self._summary)
        measured = self._measured
        with np.errstate(all="ignore"):
            spread = measured.spread if self._x.size <= MOST_FOR_A_START else None
            ends = [Profile(measured.whole, spread, g, sign, level).end() for sign in (-1.0, 1.0)]
            return ends, list(measured.doubts)

    def _sensitivity(self, pose: Callable[[Array], Any], p: Array) -> Found:
        self._once("point", self._summary)
        measured, point, spread = self._measured, self._measured.point, None
        with np.errstate(all="ignore"):
            notes = [*measured.doubts, *doubts.about_limits(point)]
            tangent: Tangent
            if measured.sparse_newton is None:
                tangent = ByValues(point, spread := measured.spread)
            else:
                tangent = ByGradients(point, measured.sparse_newton)
            found = sensitivities(point, self._posed, pose, p, tangent)
        if spread is not None:
            found.slopes[spread.is_undetermined], found.errors[spread.is_undetermined] = np.nan, 0.0
            found.errors[spread.is_withheld] = np.inf
            notes += doubts.about_spread(point, spread)
        notes += doubts.about_sensitivities(point, spread, found)
        return np.where(found.errors <= MAX_ERROR, found.slopes, np.nan), notes

    def _index(self, which: Any) -> int:
        count = len(self._problem.constraints)
        if isinstance(which, Integral) and -count <= int(which) < count:
            return int(which) % count
        names = list(map(given_name, self._posed.constraints))
        if isinstance(which, str) and names.count(which) == 1:
            return names.index(which)
        known = [name for name in names if name is not None and names.count(name) == 1]
        raise ValueError(
            f"`which` must be an index below {count}, or the name of one constraint among {known}; "
            f"got {which!r}.{suggestion(which, known)}"
        )

    def _relaxation(self, index: int) -> Found:
        problem = self._problem
        with np.errstate(all="ignore"):
            least, result = least_violation(
                problem, problem.region.clip(self._x), problem.slices[index]
            )
        name = problem.constraints[index].function.name
        return least, [f"The relaxation of {name} was not found. {result.message}"] if np.isnan(
            least
        ) else []


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, got {level!r}.")


def _can_pickle(contents: Any) -> bool:
    try:
        pickle.dumps(contents)
    except Exception:  # each kind of object refuses in its own way
        return False
    return True
