"""One budget and one count of the work, for a call that takes several solves."""

from collections.abc import Mapping, Sequence
from typing import Any

from scipy.optimize import OptimizeResult

from .options import EVALUATIONS, read_number

COUNTS = "nit", "niter", "nfev", "njev", "nhev", "ncaught", "ntrial"
COUNTS_PER_CONSTRAINT = "constr_nfev", "constr_njev", "constr_nhev"


def remaining(
    options: Mapping[str, Any], spent: Sequence[Mapping[str, Any]], seconds: float
) -> dict[str, Any]:
    """Return the options with what these results, and this much time, have left of each budget."""
    used = dict.fromkeys(EVALUATIONS, sum(each.get("nfev", 0) for each in spent))
    used |= {"maxiter": sum(each.get("nit", 0) for each in spent), "maxtime": seconds}
    return dict(options) | {
        name: max(read_number(options, (name,), 0.0) - amount, 0)
        for name, amount in used.items()
        if options.get(name) is not None
    }


def add_counts(
    result: OptimizeResult, spent: Sequence[Mapping[str, Any]], is_included: bool = False
) -> OptimizeResult:
    """Add the counts of these solves to a result's own, or replace those if it `is_included`."""
    total = OptimizeResult(result)
    if is_included:
        total.update(dict.fromkeys(total.keys() & set(COUNTS), 0))
        total.update({k: [0] * len(total[k]) for k in total.keys() & set(COUNTS_PER_CONSTRAINT)})
    for other in spent:
        for name in total.keys() & other.keys() & set(COUNTS):
            total[name] += other[name]
        for name in total.keys() & other.keys() & set(COUNTS_PER_CONSTRAINT):
            more = [*other[name], *[0] * len(total[name])]
            total[name] = [own + added for own, added in zip(total[name], more, strict=False)]
    return total
