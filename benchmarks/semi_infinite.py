"""Print the tables of docs/semi-infinite.md.

    python -m benchmarks.semi_infinite collection    every method on the forty problems
    python -m benchmarks.semi_infinite grid          the default beside SLSQP on a grid
    python -m benchmarks.semi_infinite siredal       the default beside SIRedAl

All functions are vectorized, and no solver is given derivatives. Times are CPU times; set
OMP_NUM_THREADS=1.
"""

import argparse
import statistics
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.stats  # the first scan in three dimensions would import it on the clock

from benchmarks.problems.semi_infinite import INSTANCES, Instance

ACCURACY = 1e-6
FIRST_POINTS, REFINEMENT = 100, 3
PATIENCE = 10  # times our time: a grid that is this slow and still inaccurate is not refined
SIREDAL = {"variant": "siredal", "maxfev": 10_000}
INTERVALS = ["watson3", "watson4b", "leon1", "fir25"]  # a few, beside every problem with p >= 2
COMPARED = {name: INSTANCES[name] for name in INTERVALS} | {
    name: instance for name, instance in INSTANCES.items() if instance.dimension > 1
}
REPEATS, REPEAT_WITHIN = 3, 0.2  # seconds; the fastest of the repeats counts
FIGURES = "violation | error in f | g (1000s) | ms"


@dataclass
class Run:
    instance: Instance
    result: scipy.optimize.OptimizeResult
    seconds: float

    @cached_property
    def violation(self):
        return self.instance.violation(self.result.x)

    @property
    def error(self):
        return self.instance.error(self.result.fun)

    @property
    def is_accurate(self):
        return self.error <= ACCURACY and self.violation <= ACCURACY

    def cells(self):
        figures = f"{self.violation:.0e} | {self.error:.0e}".replace("0e+00", "0")
        return f"{figures} | {sum(self.result.constr_nfev) / 1e3:,.0f} | {1e3 * self.seconds:,.0f}"


def measure(instance, solve, *given, **named):
    times = []
    while len(times) < REPEATS and sum(times) < REPEAT_WITHIN:
        started = time.process_time()
        result = solve(*given, **named)
        times.append(time.process_time() - started)
    return Run(instance, result, min(times))


def slsqp_on_grid(instance, levels):
    """Solve with `levels` values of each coordinate of t, as a SciPy user would."""
    constraints, counts = list(instance.finite), []
    for g, box in instance.limits:
        t = np.reshape(np.meshgrid(*(np.linspace(*ends, levels) for ends in box)), (len(box), -1))

        def rows(x, g=g, t=t):
            counts.append(t.shape[1])
            return g(x, t)

        constraints.append({"type": "ineq", "fun": rows})
    result = scipy.optimize.minimize(
        instance.fun, instance.x0, method="SLSQP", bounds=instance.bounds, constraints=constraints,
        tol=1e-9,
    )  # fmt: skip
    result["constr_nfev"] = counts
    return result


def refined_grid(instance, patience):
    """Refine the grid until it is accurate, or until a solve takes more than `patience` seconds."""
    points, levels = FIRST_POINTS, 0
    while True:
        levels = max(round(points ** (1 / instance.dimension)), levels + 1)
        run = measure(instance, slsqp_on_grid, instance, levels)
        if run.seconds > patience or run.is_accurate:
            return levels, run
        points = REFINEMENT * levels**instance.dimension


def grid():
    print(f"| Problem | p | Ours: {FIGURES} | Grid: levels | {FIGURES} | Times ours |")
    print(f"|---|{'--:|' * 11}")
    for name, instance in COMPARED.items():
        ours = measure(instance, instance.solve)
        levels, theirs = refined_grid(instance, PATIENCE * ours.seconds)
        bound = "" if theirs.is_accurate else "> "
        print(
            f"| {name} | {instance.dimension} | {ours.cells()} | {levels:,} | {theirs.cells()} "
            f"| {bound}{theirs.seconds / ours.seconds:.1f} |",
            flush=True,
        )


def siredal():
    print(f"| Problem | Ending | {FIGURES} | Times ours |\n|---|---|{'--:|' * 5}")
    endings = {0: "success", 8: "stalled", 9: "`maxiter`", 11: "`maxfev`"}
    for name, instance in COMPARED.items():
        ours = measure(instance, instance.solve)
        theirs = measure(instance, instance.solve, options=SIREDAL)
        ending, ratio = endings[theirs.result.status], theirs.seconds / ours.seconds
        print(f"| {name} | {ending} | {theirs.cells()} | {ratio:.0f} |", flush=True)


def collection():
    print(
        "| `method` | Success and feasible | Also at the best value | Median steps | The others |"
    )
    print("|---|--:|--:|--:|---|")
    for method in "auto", "auglag", "hyperbolic", "barrier":
        feasible, missed, steps = 0, [], []
        for name, instance in INSTANCES.items():
            result = instance.solve(method=method)
            is_feasible = result.success and instance.violation(result.x) <= ACCURACY
            feasible += is_feasible
            steps.append(result.nit)
            if not (is_feasible and instance.error(result.fun) <= ACCURACY):
                missed.append(name)
        best, median = len(INSTANCES) - len(missed), statistics.median(steps)
        print(
            f"| {method} | {feasible} | {best} | {median:.0f} | {', '.join(missed)} |", flush=True
        )


if __name__ == "__main__":
    tables = {"collection": collection, "grid": grid, "siredal": siredal}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
