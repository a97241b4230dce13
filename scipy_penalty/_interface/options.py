"""Read `tol` and `options` into typed settings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._engine.monitor import Budget
from .._types import Array
from .._verdict.kkt import Tolerances
from .slips import suggestion, warn

# Each group holds the names that SciPy's methods use for one setting. The first one given wins.
OPTIMALITY = ("gtol", "ftol", "tol")
FEASIBILITY = ("feasibility_tol", "catol")
EVALUATIONS = ("maxfev", "maxfun")
# SciPy's default solvers would drop these, or in the case of `workers` take fewer forms.
OUR_OWN = ("maxfev", "maxtime", "catch", "workers", "vectorized", "warm_start", "history",
           "progress", "check_derivatives", "feasibility_tol", "verbose", "trace",
           "sparse_jacobian", "starts", "rng", "integrality")  # fmt: skip
OTHERS = ("maxiter", "disp", "iprint", "eps", "finite_diff_rel_step")
# These tune parts of SciPy's methods that ours do not have.
WITHOUT_MEANING = (
    "xtol", "barrier_tol", "factorization_method", "initial_tr_radius", "initial_constr_penalty",
    "initial_barrier_parameter", "initial_barrier_tolerance", "rhobeg", "f_target",
    "final_tr_radius", "scale", "maxcor", "maxls",
)  # fmt: skip
KNOWN = frozenset(OPTIMALITY + FEASIBILITY + EVALUATIONS + OUR_OWN + OTHERS + WITHOUT_MEANING)


@dataclass(frozen=True, slots=True)
class Settings:
    """The options, checked and under one name each."""

    tolerances: Tolerances = field(default_factory=Tolerances)
    budget: Budget = field(default_factory=Budget)
    verbosity: int = 0  # 1 prints the ending, 2 each step too
    absolute_step: Array | None = None
    relative_step: Array | None = None
    is_sparse: bool | None = None
    workers: Any = None
    warm_start: Any = None
    check_derivatives: bool = False
    history: bool = False
    progress: bool = False
    catch: tuple[type[BaseException], ...] = ()
    vectorized: bool = False


DEFAULTS = Settings()


def read_options(
    options: Mapping[str, Any], tol: Any, n: int, also_known: Iterable[str] = ()
) -> Settings:
    """Return the settings for a problem with n variables. An option set to None is left unset.

    `also_known` names the options that the caller reads for itself.
    """
    if not options and tol is None:
        return DEFAULTS
    _warn_of_unknown(options, KNOWN.union(also_known))
    given = {k: v for k, v in [("tol", tol), *options.items()] if v is not None}
    optimality = read_number(given, OPTIMALITY, DEFAULTS.tolerances.optimality)
    feasibility = read_number(given, FEASIBILITY, optimality / 10)
    steps = read_number(given, ("maxiter",), DEFAULTS.budget.steps)
    shown = read_number(given, ("iprint",), 2, least=-np.inf) if _read_flag(given, "disp") else 0
    return Settings(
        Tolerances(
            optimality,
            feasibility,
            optimality != DEFAULTS.tolerances.optimality,
            feasibility != DEFAULTS.tolerances.feasibility,
        ),
        Budget(
            int(min(steps, 2**62)),
            read_number(given, EVALUATIONS, np.inf),
            read_number(given, ("maxtime",), np.inf),
        ),
        verbosity=int(min(max(shown, read_number(given, ("verbose",), 0)), 2)),
        absolute_step=read_steps(given.get("eps"), "eps", n),
        relative_step=read_steps(given.get("finite_diff_rel_step"), "finite_diff_rel_step", n),
        is_sparse=_read_flag(given, "sparse_jacobian") if "sparse_jacobian" in given else None,
        workers=given.get("workers"),
        warm_start=given.get("warm_start"),
        check_derivatives=_read_flag(given, "check_derivatives"),
        history=_read_flag(given, "history"),
        progress=_read_flag(given, "progress"),
        catch=_read_catch(given.get("catch", ())),
        vectorized=_read_flag(given, "vectorized"),
    )


def read_steps(steps: Any, name: str, n: int) -> Array | None:
    """Return a difference step, given once or for each variable, as a vector."""
    if steps is None:
        return None
    try:
        vector = np.abs(np.broadcast_to(np.asarray(steps, dtype=float), n))
    except (TypeError, ValueError):
        vector = np.zeros(1)
    if not (np.isfinite(vector).all() and vector.all()):
        raise ValueError(f"`{name}` must be a positive number, or {n} of them; got {steps!r}.")
    return vector


def read_number(
    given: Mapping[str, Any], names: tuple[str, ...], default: float, least: float = 0.0
) -> float:
    """Return the first of these options that is given, checked to be a number."""
    for name in names:
        if given.get(name) is not None:
            try:
                number = float(given[name])
            except (TypeError, ValueError):
                raise TypeError(f"`{name}` must be a number, got {given[name]!r}.") from None
            if not number >= least:  # written this way to reject NaN too
                raise ValueError(f"`{name}` must be at least {least:g}, got {given[name]!r}.")
            return number
    return default


def _warn_of_unknown(options: Iterable[str], known: frozenset[str]) -> None:
    names = [name for name in options if name not in known]
    if not names:
        return
    hints = "".join(suggestion(name, known, f"For {name!r}, did") for name in names)
    warn(f"Unknown solver options: {', '.join(map(str, names))}.{hints}")


def _read_flag(given: Mapping[str, Any], name: str) -> bool:
    value = given.get(name)
    if isinstance(value, str) and value:
        warn(f"`{name}` is the string {value!r}, which counts as True. Write True or False.")
    return bool(value)


def _read_catch(catch: Any) -> tuple[type[BaseException], ...]:
    classes = tuple(catch) if isinstance(catch, list | tuple | set | frozenset) else (catch,)
    if not all(isinstance(each, type) and issubclass(each, Exception) for each in classes):
        raise TypeError(
            f"`catch` must be an exception class or several, as in (ArithmeticError, ValueError); "
            f"got {catch!r}."
        )
    return classes
