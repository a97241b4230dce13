"""What `disp`, `progress` and `history` show."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._extras import import_extra
from .options import Settings

HISTORY = ("nit", "nfev", "x", "fun", "maxcv", "optimality", "execution_time", "method")


def print_step(state: OptimizeResult) -> None:
    """Print a line of the iteration table, after the heading if it is the first."""
    if state.nit == 1:
        print(f"{'nit':>5} {'nfev':>8} {'fun':>16} {'violation':>10} {'optimality':>10}  method")
    print(
        f"{state.nit:5} {state.nfev:8} {state.fun:16.8e} {state.maxcv:10.2e} "
        f"{state.optimality:10.2e}  {state.method}",
        flush=True,
    )


def print_ending(result: OptimizeResult) -> None:
    """Print why the solve ended, and what it cost."""
    print(f"{result.message}    (status {result.status})")
    print(f"    Current function value: {result.fun}")
    print(f"    Constraint violation: {result.maxcv:.2e}")
    print(f"    Iterations: {result.nit}")
    print(f"    Function evaluations: {result.nfev}")
    print(f"    Gradient evaluations: {result.njev}")


class StepLog:
    """Gives each step to the history, the table and the bar, as far as those are asked for."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.is_wanted = settings.verbosity > 1 or settings.history or settings.progress
        self.history: list[dict[str, Any]] = []
        self._bar: ProgressBar | None = None

    def open(self, title: str, options: Mapping[str, Any]) -> None:
        if self._settings.progress:
            is_limited = options.get("maxiter") not in (None, np.inf)
            self._bar = ProgressBar(title, self._settings.budget.steps if is_limited else None)

    def add(self, state: OptimizeResult) -> None:
        if self._settings.history:
            self.history.append({name: state[name] for name in HISTORY})
        if self._settings.verbosity > 1:
            print_step(state)
        if self._bar is not None:
            self._bar.show(state)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class ProgressBar:
    """A tqdm bar on stderr. It has a length only if the caller has set `maxiter`."""

    def __init__(self, method: str, total: int | None) -> None:
        tqdm = import_extra("tqdm", "progress", "The option `progress`").tqdm
        self._bar = tqdm(desc=method, total=total, unit="step")

    def show(self, state: OptimizeResult) -> None:
        """Count a step."""
        self._bar.set_postfix_str(f"fun={state.fun:.6g}, violation={state.maxcv:.1e}", False)
        self._bar.update()

    def close(self) -> None:
        """Draw the bar a last time and end its line."""
        self._bar.close()
