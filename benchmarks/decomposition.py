"""Print the tables of docs/decomposition.md: ``python -m benchmarks.decomposition TABLE``.

`accuracy` solves the problems with known optima, `slsqp` and `workers` time expensive blocks, and
`scaling` counts sweeps against the number of blocks.
Set OMP_NUM_THREADS=1, and use a quiet machine with at least two cores.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.optimize

from benchmarks.problems.decomposition import (
    DISPATCH_OPTIMUM,
    LITERATURE,
    ZONE_OPTIMA,
    dispatch,
    plants,
    zones,
)
from scipy_penalty import minimize

ROUTES = {"direct": "auto", "decomposition": "decomposition"}
EVALUATION = 0.01  # seconds of CPU time that one block burns
CLUSTER = 100  # workers, and blocks, in the estimate


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(*cells):
    print_row(*cells)
    print("|---" * len(cells) + "|")


def timed(problem, method, **options):
    started = time.perf_counter()
    result = minimize(**problem, method=method, options=options)
    if not result.success:
        raise RuntimeError(f"{method} failed: {result.message}")
    return result, time.perf_counter() - started


def accuracy():
    cases = [(make.__name__, make(), value) for make, _, value in LITERATURE]
    cases.append(("Chilean dispatch", dispatch(), DISPATCH_OPTIMUM))
    cases += [(f"zones{size}", zones(*size), value) for size, value in ZONE_OPTIMA.items()]
    print_heading(
        "Problem", "Variables", "Blocks", "Best known", "Direct: error", "Seconds",
        "Decomposition: error", "Sweeps", "Seconds",
    )  # fmt: skip
    for name, problem, value in cases:
        direct, direct_seconds = timed(problem, "auto")
        split, split_seconds = timed(problem, "decomposition")
        print_row(
            name, len(problem["x0"]), len(problem["fun"].blocks), value,
            f"{abs(direct.fun / value - 1):.0e}", f"{direct_seconds:.2f}",
            f"{abs(split.fun / value - 1):.0e}", split.nsweep, f"{split_seconds:.2f}",
        )  # fmt: skip


def slsqp():
    """Narrow blocks let SLSQP finish in about a minute."""
    problem = plants(16, width=2, seconds=EVALUATION)
    started = time.perf_counter()
    peer = scipy.optimize.minimize(**problem | {"fun": lambda x: problem["fun"](x)}, method="SLSQP")
    peer_seconds = time.perf_counter() - started
    print_heading("Route", "Minimum", "Calls of a block", "Seconds", "Times as fast as SLSQP")
    print_row("SLSQP, as one function", f"{peer.fun:.5f}", peer.nfev, f"{peer_seconds:.1f}", 1)
    for route, method in ROUTES.items():
        result, seconds = timed(problem, method)
        cells = f"{seconds:.1f}", f"{peer_seconds / seconds:.1f}"
        print_row(route, f"{result.fun:.5f}", result.nfev, *cells)


def workers():
    problem, serial = plants(16, width=5, seconds=EVALUATION), {}
    print_heading("Route", "Calls of a block", "1 worker", "2 workers", "Speed-up")
    for route, method in ROUTES.items():
        (result, one), (_, two) = (timed(problem, method, workers=count) for count in (1, 2))
        serial[route] = one
        print_row(route, result.nfev, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}")
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        timed(plants(16, seconds=EVALUATION / 4), "auto", workers=pool)  # starts both processes
        result, two = timed(problem, "auto", workers=pool)
    cells = f"{two:.1f} s", f"{serial['direct'] / two:.2f}"
    print_row("direct, on a running pool", result.nfev, "", *cells)


class Meter:
    """A `workers` that runs here, and measures the part of a solve that workers would take."""

    def __init__(self):
        self.rounds, self.tasks, self.seconds = 0, 0, 0.0

    def __call__(self, fun, jobs):
        started = time.perf_counter()
        answers = list(map(fun, jobs))
        self.rounds, self.tasks = self.rounds + 1, self.tasks + len(answers)
        self.seconds += time.perf_counter() - started
        return answers


def dask_seconds_per_task():
    """Return what a task costs on a local cluster when the blocks themselves cost nothing."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    timed(plants(16), "auto", workers=(meter := Meter()))
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        timed(plants(4), "auto", workers=client)  # so that the workers have imported SciPy
        return timed(plants(16), "auto", workers=client)[1] / meter.tasks


def scaling():
    counts = [4, 8, 16, 32, 64]
    measured = {route: [] for route in ROUTES}
    print_heading(
        "Blocks", "Direct: steps", "Calls of a block", "Decomposition: sweeps", "Calls of a block"
    )
    for count in counts:
        cells = []
        for route, method in ROUTES.items():
            result, seconds = timed(plants(count), method, workers=(meter := Meter()))
            per_block = (seconds - meter.seconds) / count, meter.seconds / count
            measured[route].append((result.nfev, meter.rounds, *per_block))
            cells += [result.get("nsweep", result.nit), result.nfev]
        print_row(count, *cells)

    per_task = dask_seconds_per_task()
    print(
        f"\nEstimate for {CLUSTER} blocks and as many workers, at {1e3 * per_task:.1f} ms a task:\n"
    )
    print_heading("Route", "Calls of a block", "Rounds", "At 10 ms a call", "At 1 s a call")
    for route, rows in measured.items():
        trends = np.polynomial.polynomial.polyfit(np.log(counts), np.array(rows)[:, :2], 1)
        calls, rounds = trends[0] + trends[1] * np.log(CLUSTER)
        coordination, block_solves = rows[-1][2:]
        fixed = CLUSTER * (coordination + rounds * per_task) + block_solves
        cells = (f"{fixed + calls * cost:.0f} s" for cost in (EVALUATION, 1.0))
        print_row(route, f"{calls:.0f}", f"{rounds:.0f}", *cells)


if __name__ == "__main__":
    tables = {"accuracy": accuracy, "slsqp": slsqp, "workers": workers, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
