"""Print the tables of docs/published-algorithms.md: ``python -m benchmarks.theses``.

For each thesis's problems: the published figure, our variants, our default method and SLSQP.
Arguments choose tables by their first heading: Santos, Gomes, Harvest or Sanches.
"""

import sys
import warnings

from benchmarks.problems.theses import FISH, GOMES, SANCHES, SANTOS
from benchmarks.problems.theses_published import (
    ALGORITHM_A,
    ALGORITHM_B,
    FISH_HARVESTS,
    SANTOS_ITERATIONS,
)
from scipy_penalty import minimize

MOST_EVALUATIONS = 30_000  # for a variant
MOST_FOR_HARVEST = 500  # with 300 variables, each of its steps is slow
ACCURACY = 1e-4  # relative error in f, and violation, beyond which a run has missed


def solve(case, method=None, gradients=True, bounds_as_rows=False, **options):
    """Return the result of one run; SLSQP's comes from SciPy, with its default options."""
    if "variant" in options:
        options.setdefault("maxfev", MOST_EVALUATIONS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # SLSQP's
        arguments = case.arguments(gradients, bounds_as_rows)
        return minimize(**arguments, method=method, options=options)


def cost(case, method=None, **options):
    """Return "iterations / evaluations", marked if the run did not find the optimum."""
    result = solve(case, method, **options)
    is_best = abs(result.fun - case.optimum) <= ACCURACY * max(1, abs(case.optimum))
    is_feasible = case.violation(result.x) <= ACCURACY
    if not (result.success and is_feasible):
        return f"{result.nit} / {result.nfev} (failed)"
    return f"{result.nit} / {result.nfev}" + ("" if is_best else f" (f = {result.fun:.4g})")


def at_published_tolerance(case, variant):
    result = solve(case, bounds_as_rows=True, variant=variant, epsilon=1e-4)
    return gomes_cell(result.nit, result.nfev, result.maxcv)


def gomes_cell(subproblems, evaluations, violation):
    return f"{subproblems} / {evaluations} / " + (f"{violation:.1e}" if violation else "0")


def harvest(case, **options):
    result = solve(case, **options)
    return f"{result.fun:.6f} ({result.nfev}{'' if result.success else ', failed'})"


def print_table(heading, rows):
    print(f"| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def santos_row(name, case):
    variants = [
        cost(case, variant="bands"),
        cost(case, variant="bands", extrapolation=1),
        cost(case, variant="lagrangian"),
    ]
    return name, SANTOS_ITERATIONS[name], *variants, cost(case, "hyperbolic"), cost(case, "SLSQP")


def gomes_row(name, case):
    a = gomes_cell(*ALGORITHM_A[name]), at_published_tolerance(case, "exterior")
    b = gomes_cell(*ALGORITHM_B[name]), at_published_tolerance(case, "multipliers")
    return name, *a, *b, cost(case, "auglag"), cost(case, "SLSQP")


def fish_row(name, case):
    variant = harvest(case, variant="multipliers", maxfev=MOST_FOR_HARVEST)
    default, slsqp = (harvest(case, method=method, gradients=False) for method in (None, "SLSQP"))
    return name, f"{case.optimum:.6f}", FISH_HARVESTS[name], variant, default, slsqp


def sanches_row(name, case):
    variants = [cost(case, variant=variant) for variant in ("log", "inverse", "centres", "flow")]
    return name, f"{case.optimum:.6g}", *variants, cost(case, "barrier"), cost(case, "SLSQP")


# fmt: off
TABLES = [
    (["Santos", "Thesis", "bands", "bands, extrapolated", "lagrangian", "Default", "SLSQP"],
     santos_row, SANTOS),
    (["Gomes", "Thesis A", "exterior", "Thesis B", "multipliers", "Default", "SLSQP"],
     gomes_row, GOMES),
    (["Harvest", "Best known", "Thesis B", "multipliers", "Default", "SLSQP"], fish_row, FISH),
    (["Sanches", "Optimum", "log", "inverse", "centres", "flow", "Default", "SLSQP"],
     sanches_row, SANCHES),
]
# fmt: on

if __name__ == "__main__":
    for heading, row, cases in TABLES:
        if heading[0] in sys.argv or len(sys.argv) == 1:
            print_table(heading, (row(name, case) for name, case in cases.items()))
