"""CUTEst with noise, rounding, raw units, failures and kinks. Prints a table of docs/benchmarks.md.

python -m benchmarks.flawed --seed 51
python -m benchmarks.flawed --flaws noise kinks --solvers SLSQP default barrier
"""

from benchmarks.harness import isolated  # isort: skip (it limits the threads before NumPy loads)

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.peers import Posed, solve
from benchmarks.harness.referee import measure, ratio, solved, verdict
from benchmarks.problems.cutest import load
from benchmarks.problems.flaws import flawed

SMALL = json.loads((Path(__file__).parent / "problems/cutest_sets.json").read_text())["small"]
FEW = 20  # problems that a peer must solve for a ratio to mean anything
PAIRS = (
    "noise+units",
    "printed+origin",
    "random+units",
    "kinks+units",
    "kinks+noise",
    "origin+units",
)
ROWS = [  # the flaw, the mode, the most variables, and the peer to count evaluations against
    ("noise", "values", 12, "COBYQA"),
    ("printed", "values", 12, "COBYQA"),
    ("random", "values", 12, "COBYQA"),
    ("units", "values", 30, "SLSQP"),
    ("origin", "values", 30, "SLSQP"),
    ("crashes", "values", 30, "SLSQP"),
    ("kinks", "values", 30, "SLSQP"),
    ("kinks", "gradients", 30, "SLSQP"),
    *[
        (flaw, "values", 12, "SLSQP")
        for flaw in ("single", "wide", "absolute", "mixed", "unserved", "saturated")
    ],
    *[(flaw, "gradients", 12, "SLSQP") for flaw in ("slip", "rowslip", "coarse")],
    *[(flaw, "values", 12, "SLSQP") for flaw in PAIRS],
]
FLAWS = list(dict.fromkeys(row[0] for row in ROWS))


def attempt(model, given, solver, mode):
    posed = Posed(given, mode, is_sparse=False)
    x, success, _ = solve(solver, posed)
    run = {"success": bool(success), "evaluations": posed.evaluations}
    return run | measure(model, given.original(np.asarray(x, float)), given.violation)


def judged_runs(rows, seed, name):
    """Run each row's solvers on a problem; None if it is too large, or cannot have the flaw."""
    model, found = load(name, seed), []
    for flaw, mode, most, solvers in rows:
        if model.n > most or not (given := flawed(flaw, model, name, seed)).applies:
            found.append(None)
            continue
        jobs = [(model, given, solver, mode) for solver in solvers]
        runs = [isolated.run_isolated(attempt, job, SMALL["seconds"]) for job in jobs]
        limits = SMALL["best"][name], given.gap, given.violation
        found.append([run | {"verdict": verdict(run, *limits)} for run in runs])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--flaws", nargs="+", choices=FLAWS, default=FLAWS)
    parser.add_argument("--solvers", nargs="+", help="by default ours, SLSQP and the peer")
    parser.add_argument("--seed", type=int, default=0, help="move each start by up to 20%%")
    parser.add_argument("--jobs", type=int, default=2, help="problems at a time")
    args = parser.parse_args()
    print("| Flaw | Derivatives | Problems | Solved (false successes) | Our evaluations |")
    print("|---|---|---|---|---|")
    chosen = [row for row in ROWS if row[0] in args.flaws]
    lineups = [args.solvers or list(dict.fromkeys(["default", "SLSQP", row[3]])) for row in chosen]
    jobs = [(*row[:3], solvers) for row, solvers in zip(chosen, lineups, strict=True)]
    # Loading a problem takes longer than solving it, so each is loaded once for all the rows.
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("fork")) as pool:
        table = list(pool.map(partial(judged_runs, jobs, args.seed), SMALL["best"]))
    for (flaw, mode, _, peer), solvers, *column in zip(chosen, lineups, *table, strict=True):
        rows = list(filter(None, column))
        runs = {solver: dict(enumerate(own)) for solver, *own in zip(solvers, *rows, strict=True)}
        counts = ", ".join(
            f"{solver} {sum(map(solved, own.values()))} "
            f"({sum(run['verdict'] == 'FALSE' for run in own.values())})"
            for solver, own in runs.items()
        )
        cost = ""
        if {"default", peer} <= runs.keys() and sum(map(solved, runs[peer].values())) >= FEW:
            cost = f"{ratio(runs['default'], runs[peer], 'evaluations'):.2f} of {peer}'s"
        print(f"| {flaw} | {mode} | {len(rows)} | {counts} | {cost} |", flush=True)


if __name__ == "__main__":
    main()
