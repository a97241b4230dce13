"""Time and peak memory on large sparse problems, beside IPOPT and POUNCE.

python -m benchmarks.large                       # every problem
python -m benchmarks.large --problems control --largest 100000 --solvers default

A size is not run if the last one shows that it would pass the time limit.
"""

from benchmarks.harness import isolated  # isort: skip (it limits the threads, so it comes before NumPy)

import argparse
import resource
import time
from functools import partial

import numpy as np

from benchmarks.harness.peers import Posed, solve
from benchmarks.problems.large import (
    controlled_pde,
    optimal_control,
    power_flow,
    power_flow_reference,
    trapezoid_control,
)

PROBLEMS = {
    "control": (optimal_control, [10**3, 10**4, 10**5, 10**6]),
    "control-dense-row": (partial(optimal_control, limit=0.2), [10**4, 10**5, 10**6]),
    "control-tight-row": (partial(optimal_control, limit=0.1), [10**4, 10**5, 10**6]),
    "control-trapezoid": (trapezoid_control, [10**4, 10**5]),
    "pde": (controlled_pde, [10**3, 10**4, 10**5]),
    "pde-cube": (partial(controlled_pde, dimensions=3, state_limit=0.2), [2000, 20_000]),
    "power-flow": (power_flow, [118, 300]),
}


def attempt(build, size, solver):
    solve(solver, Posed(optimal_control(300), "hessians", True))  # imports are not timed
    model = build(size)
    start = time.perf_counter()
    x, success, _ = solve(solver, Posed(model, "hessians", True))
    seconds = time.perf_counter() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    rows = model.c(x)
    violation = np.max(np.maximum(model.cl - rows, rows - model.cu))
    return {
        "ok": success and violation < 1e-6,
        "f": model.f(x),
        "seconds": seconds,
        "megabytes": megabytes,
    }


def cell(run):
    if "error" in run:
        return run["error"]
    return f"{run['seconds']:.3g} s, {run['megabytes']:.0f} MB" + ("" if run["ok"] else ", failed")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--solvers", nargs="+", default=["default", "IPOPT", "POUNCE"])
    parser.add_argument("--largest", type=float, default=np.inf)
    parser.add_argument("--seconds", type=float, default=120, help="limit on one solve")
    args = parser.parse_args()
    print(f"| Problem | Size | {' | '.join(args.solvers)} | Our f above the peer's |")
    print("|---" * (len(args.solvers) + 3) + "|")
    for name in args.problems:
        build, sizes = PROBLEMS[name]
        pace = dict.fromkeys(args.solvers, 0.0)  # seconds for each variable, at the last size
        for size in (size for size in sizes if size <= args.largest):
            runs = []
            for solver in args.solvers:
                run = {"error": "not run"}
                if pace[solver] * size < args.seconds:
                    run = isolated.run_isolated(attempt, (build, size, solver), args.seconds)
                pace[solver] = run.get("seconds", np.inf) / size
                runs.append(run)
            values = [run["f"] for run in runs[1:] if run.get("ok")]
            reference = (
                power_flow_reference(size) if build is power_flow else min(values, default=np.nan)
            )
            gap = runs[0].get("f", np.nan) / reference - 1
            cells = " | ".join(map(cell, runs))
            above = "" if np.isnan(gap) else f"{gap:.0e}"
            print(f"| {name} | {size:,} | {cells} | {above} |", flush=True)


if __name__ == "__main__":
    main()
