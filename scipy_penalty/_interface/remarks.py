"""What is said once of a whole call, however many solves it has taken."""

import re
from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from .options import EVALUATIONS, read_number
from .slips import warn_of_replaced

LONG_RUN_CALLS, LONG_RUN_SECONDS = 10_000, 20.0  # either is worth a word on `trace`
MIN_CALLS_PER_DIFFERENCE = 3  # for each gradient: a solve with given ones takes fewer
TRACE_HINT = "Most calls went into differences, which the option `trace` may save."


def add_remarks(result: OptimizeResult, options: Mapping[str, Any], can_trace: bool) -> None:
    """Complete the message, and warn of the derivatives that were replaced."""
    if not result.success:
        result.message = _with_budgets_as_set(result.message, options)
    if can_trace and not options.get("trace") and _ran_long_on_differences(result):
        result.message = f"{result.message.rstrip('.')}. {TRACE_HINT}"
    for name in result.get("traced", ()):
        result.wrong_derivatives = [
            entry.replace(f"`jac` of `{name}`", f"traced slopes of `{name}`")
            for entry in result.wrong_derivatives
        ]
    warn_of_replaced(result.get("wrong_derivatives", ()))


def _with_budgets_as_set(message: str, options: Mapping[str, Any]) -> str:
    """A later solve knows only what was left of each budget, and has quoted that."""
    for names in ("maxiter",), EVALUATIONS, ("maxtime",):
        if (limit := read_number(options, names, -1.0)) >= 0:
            message = re.sub(rf"(\b{names[0]}`? = )[\d.e+-]*\d", rf"\g<1>{limit:g}", message)
    return message


def _ran_long_on_differences(result: OptimizeResult) -> bool:
    counts = [(result.nfev, result.get("njev", 0))]
    if "semi_infinite" not in result:  # whose calls mostly search for the worst t
        counts += zip(result.get("constr_nfev", ()), result.get("constr_njev", ()), strict=True)
    calls, gradients = max(counts)
    is_long = calls >= LONG_RUN_CALLS or result.get("execution_time", 0.0) >= LONG_RUN_SECONDS
    return bool(is_long and calls >= MIN_CALLS_PER_DIFFERENCE * gradients > 0)
