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


def judged_runs(flaw, mode, most, solvers, seed, name):
    """Run the solvers on one problem; None if it is too large, or cannot have the flaw."""
    model = load(name, seed)
    if model.n > most or not (given := flawed(flaw, model, name, seed)).applies:
        return None
    runs = [
        isolated.run_isolated(attempt, (model, given, s, mode), SMALL["seconds"]) for s in solvers
    ]
    limits = SMALL["best"][name], given.gap, given.violation
    return [run | {"verdict": verdict(run, *limits)} for run in runs]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--flaws", nargs="+", choices=FLAWS, default=FLAWS)
    parser.add_argument("--solvers", nargs="+", help="by default ours, SLSQP and the peer")
    parser.add_argument("--seed", type=int, default=0, help="move each start by up to 20%%")
    parser.add_argument("--jobs", type=int, default=2, help="problems at a time")
    args = parser.parse_args()
    print("| Flaw | Derivatives | Problems | Solved (false successes) | Our evaluations |")
    print("|---|---|---|---|---|")
    for flaw, mode, most, peer in (row for row in ROWS if row[0] in args.flaws):
        solvers = args.solvers or list(dict.fromkeys(["default", "SLSQP", peer]))
        job = partial(judged_runs, flaw, mode, most, solvers, args.seed)
        with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("fork")) as pool:
            rows = list(filter(None, pool.map(job, SMALL["best"])))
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
