"""Compare with SLSQP, IPOPT and POUNCE on CUTEst problems; docs/benchmarks.md has the method.

python -m benchmarks.cutest                      # the tables and the performance profiles
python -m benchmarks.cutest --set large
python -m benchmarks.cutest --modes gradients --solvers SLSQP auglag --seed 3
"""

from benchmarks.harness import isolated  # isort: skip (it limits the threads, so it comes before NumPy)

import argparse
import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.peers import Posed, solve
from benchmarks.harness.referee import measure, ratio, solved, verdict
from benchmarks.problems.cutest import load

HERE = Path(__file__).parent
OURS = ["default", "auglag", "hyperbolic", "barrier"]
LINEUPS = {  # ratios are taken to the first of each
    "small": {
        "values": ["SLSQP", "IPOPT", *OURS],
        "gradients": ["SLSQP", "IPOPT", "POUNCE", *OURS],
        "hessians": ["IPOPT", "POUNCE", *OURS],
    },
    "large": {"gradients": ["IPOPT", "default"], "hessians": ["POUNCE", "IPOPT", *OURS]},
}
COLOURS = {"default": "C0", "SLSQP": "C1", "IPOPT": "C2", "POUNCE": "C3"}


def attempt(model, solver, mode, is_sparse):
    """Solve, up to three times if that is quick, and keep the shortest time."""
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 0.1:
        posed = Posed(model, mode, is_sparse)
        start = time.perf_counter()
        x, success, _ = solve(solver, posed)
        seconds.append(time.perf_counter() - start)
    run = {"success": bool(success), "seconds": min(seconds), "evaluations": posed.evaluations}
    return run | measure(model, np.asarray(x, float))


def judged_runs(chosen, mode, solvers, seed, name):
    """Run the solvers on one problem, one straight after another."""
    model, runs = load(name, seed), []
    for solver in solvers:
        job = model, solver, mode, chosen["sparse"]
        run = isolated.run_isolated(attempt, job, chosen["seconds"])
        runs.append(run | {"verdict": verdict(run, chosen["best"][name])})
    return runs


def compete(chosen, mode, solvers, seed, jobs):
    """Return each solver's judged run on each problem."""
    for solver in solvers:  # imports and first-call costs stay out of the timings
        attempt(load("HS71"), solver, mode, chosen["sparse"])
    names = list(chosen["best"])
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        rows = list(pool.map(partial(judged_runs, chosen, mode, solvers, seed), names))
    return {
        solver: {name: runs[column] for name, runs in zip(names, rows, strict=True)}
        for column, solver in enumerate(solvers)
    }


def print_table(results):
    print("| Derivatives | Solver | Solved | False successes | Evaluations | Time |")
    print("|---|---|---|---|---|---|")
    for mode, runs in results.items():
        first = next(iter(runs.values()))
        for solver, rows in runs.items():
            false = sum(run["verdict"] == "FALSE" for run in rows.values())
            costs = " | ".join(
                f"{ratio(rows, first, key):.2f}" for key in ("evaluations", "seconds")
            )
            print(f"| {mode} | {solver} | {sum(map(solved, rows.values()))} | {false} | {costs} |")
    for mode, runs in results.items():
        unsolved = [name for name, run in runs.get("default", {}).items() if not solved(run)]
        print(f"\nNot solved by the default with {mode}: {', '.join(unsolved) or 'none'}")


def draw_profiles(results, path):
    """Draw the performance profiles of Dolan and Moré (2002)."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(results), 5.6), layout="constrained")
    axes = figure.subplots(2, len(results), sharex=True, sharey=True, squeeze=False)
    factors = np.geomspace(1, 100, 300)
    for column, (mode, runs) in zip(axes.T, results.items(), strict=True):
        shown = [solver for solver in runs if solver in COLOURS] or list(runs)
        for ax, key in zip(column, ("evaluations", "seconds"), strict=True):
            costs = np.array(
                [[r[key] if solved(r) else np.inf for r in runs[s].values()] for s in shown]
            )
            cheapest = np.minimum(costs.min(axis=0), 1e300)
            for solver, cost in zip(shown, costs, strict=True):
                shares = (cost <= factors[:, None] * cheapest).mean(axis=1)
                label = "scipy-penalty" if solver == "default" else solver
                ax.semilogx(factors, shares, label=label, color=COLOURS.get(solver))
            ax.set(
                title=f"{mode}: {'time' if key == 'seconds' else key}", xlim=(1, 100), ylim=(0, 1)
            )
            ax.grid(alpha=0.3)
        column[0].legend(loc="lower right")
    figure.supxlabel("cost, as a multiple of the cheapest solver's")
    figure.supylabel("share of the problems solved")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", choices=LINEUPS, default="small")
    parser.add_argument("--modes", nargs="+", choices=LINEUPS["small"])
    parser.add_argument("--solvers", nargs="+", help="ratios are taken to the first")
    parser.add_argument("--seed", type=int, default=0, help="move each start by up to 20%%")
    parser.add_argument("--jobs", type=int, default=2, help="problems at a time")
    parser.add_argument("--picture", type=Path, default=Path("profiles.png"))
    args = parser.parse_args()
    chosen = json.loads((HERE / "problems/cutest_sets.json").read_text())[args.set]
    lineups = LINEUPS[args.set]
    results = {
        mode: compete(
            chosen, mode, args.solvers or lineups.get(mode, ["default"]), args.seed, args.jobs
        )
        for mode in args.modes or lineups
    }
    print_table(results)
    draw_profiles(results, args.picture)
    print(f"\nPerformance profiles: {args.picture}")


if __name__ == "__main__":
    main()
