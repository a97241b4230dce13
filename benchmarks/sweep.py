"""Evaluations and time as a model grows from 10 to 3,000 variables, beside SLSQP and IPOPT.

python -m benchmarks.sweep [PLOT.png]

It prints each step of about 5% in size that doubles our cost, and where SLSQP is quicker.
"""

from benchmarks.harness import isolated  # noqa: F401  # isort: skip (it limits the threads, so it comes before NumPy)

import itertools
import multiprocessing
import sys
import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from benchmarks.harness.peers import Posed, solve
from benchmarks.problems.large import optimal_control
from benchmarks.problems.models import Matrix, Model

# The close pairs lie on both sides of each size at which the solver changes its ways.
SIZES = 10, 20, 31, 32, 50, 100, 122, 128, 200, 295, 305, 390, 410, 800, 1460, 1540, 3000
SOLVERS = "default", "SLSQP", "IPOPT"
MODES = "values", "gradients"
SECONDS = 4  # after which a solve is ended, and larger ones are not tried
CLOSE = 1.06  # the ratio of two sizes that make such a pair
AHEAD_FROM = 50  # variables


def dense(n):
    """A portfolio with a factor model of its risk."""
    rng = np.random.default_rng(0)
    factors, gain = rng.normal(size=(n, 3)) * 0.1, rng.uniform(0, 0.1, n)
    risk = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, n))
    ones, unused = np.ones(n), Matrix(sparse.csr_array((n, n)), None)
    return Model(
        ones / n, 0 * ones, ones, ones[:1], ones[:1],
        lambda w: 2 * w @ risk @ w - gain @ w, lambda w: 4 * risk @ w - gain,
        lambda w: np.array([w.sum()]), Matrix(sparse.csr_array([ones]), lambda w: ones),
        unused, unused,
    )  # fmt: skip


def kinked(n):
    """The same with a cap on turnover, written with `abs`."""
    model, ones = dense(n), np.ones(n)
    return replace(
        model, cl=np.array([1, -np.inf]), cu=np.array([1, 0.3]),
        c=lambda w: np.array([w.sum(), np.abs(w - model.x0).sum()]),
        J=Matrix(sparse.csr_array([ones, ones]), lambda w: np.append(ones, np.sign(w - model.x0))),
    )  # fmt: skip


FAMILIES = {"dense": dense, "banded": optimal_control, "kinked": kinked}


def attempt(family, mode, solver, n):
    """Return the evaluations and the seconds; NaN if the solver reports a failure."""
    posed = Posed(FAMILIES[family](n), mode, is_sparse=False)
    started = time.process_time()
    success = solve(solver, posed)[1]
    return (posed.evaluations, time.process_time() - started) if success else (np.nan, np.nan)


def series(family, mode, solver):
    costs = np.full((len(SIZES), 2), np.nan)
    for k, n in enumerate(SIZES):
        with multiprocessing.Pool(1) as pool:
            pool.apply(attempt, ("dense", mode, solver, SIZES[0]))  # so that no import is timed
            try:
                costs[k] = pool.apply_async(attempt, (family, mode, solver, n)).get(SECONDS)
            except multiprocessing.TimeoutError:
                if n >= AHEAD_FROM:  # a very coarse mesh may be hard, but a finer one not
                    break
    return costs


def report(runs):
    print("| Family | Derivatives | Largest solved | Steps that double a cost | SLSQP quicker at |")
    print("|---|---|---|---|---|")
    sizes = np.array(SIZES)
    for family, mode in itertools.product(FAMILIES, MODES):
        ours, slsqp = runs[family, mode, "default"], runs[family, mode, "SLSQP"]
        is_close, ratios = sizes[1:] <= CLOSE * sizes[:-1], ours[1:] / ours[:-1]
        cliffs = [
            f"{name} {ratio:.1f} times at {n}"
            for n, pair in zip(sizes[1:][is_close], ratios[is_close], strict=True)
            for name, ratio in zip(("evaluations", "time"), pair, strict=True)
            if ratio > 2
        ]
        is_behind = (sizes >= AHEAD_FROM) & (slsqp[:, 1] < np.nan_to_num(ours[:, 1], nan=np.inf))
        largest = sizes[np.isfinite(ours[:, 0])].max(initial=0)
        behind = ", ".join(map(str, sizes[is_behind]))
        print(f"| {family} | {mode} | {largest:,} | {'; '.join(cliffs)} | {behind} |")


def plot(runs, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, len(FAMILIES), figsize=(11, 6), sharex=True, layout="constrained"
    )
    for (family, mode, solver), costs in runs.items():
        style = f"C{SOLVERS.index(solver)}.{'--' if mode == 'values' else '-'}"
        column = axes[:, list(FAMILIES).index(family)]
        for panel, cost in zip(column, costs.T, strict=True):
            panel.loglog(SIZES, cost, style, label=f"{solver}, {mode}")
        column[0].set_title(family)
        column[1].set_xlabel("variables")
    axes[0, 0].set_ylabel("evaluations")
    axes[1, 0].set_ylabel("seconds")
    axes[1, 0].legend(fontsize="small")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    found = {key: series(*key) for key in itertools.product(FAMILIES, MODES, SOLVERS)}
    report(found)
    if sys.argv[1:]:
        plot(found, sys.argv[1])
