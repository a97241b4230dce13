"""`starts` on the CEC 2006 problems, and `integrality` beside Bonmin.

python -m benchmarks.searches [cec | integer]
"""

import multiprocessing
import sys
import time
import warnings

import casadi
import numpy as np
import scipy.optimize
from scipy.optimize import NonlinearConstraint

from scipy_penalty import minimize

from .problems.integer import PROBLEMS, start_of

STARTS = 40
BAND = 1e-4  # the competition's for its equalities, which its best values make use of
TOLERANCE = 1e-4  # of the relative gap
SECONDS = 10  # for each peer on each problem
INFEASIBLE = 20  # the number of the problem with no known feasible point


class Competition:
    """One of pymoo's copies of the problems, which counts the points at which it is called."""

    def __init__(self, number):
        from pymoo.problems import get_problem

        self._problem, self._latest, self.calls = get_problem(f"g{number}"), (b"", None), 0
        self.bounds = scipy.optimize.Bounds(self._problem.xl, self._problem.xu)
        self.best = float(np.min(self._problem.pareto_front()))
        counts = self._problem.n_ieq_constr, self._problem.n_eq_constr
        self._lower, self._upper = np.repeat([[-np.inf, -BAND], [0, BAND]], counts, axis=1)
        self.rows = NonlinearConstraint(lambda x: self.outputs(x)[1:], self._lower, self._upper)

    def outputs(self, x):
        if x.tobytes() != self._latest[0]:
            self.calls += 1
            found = self._problem.evaluate(x, return_values_of=["F", "G", "H"])
            self._latest = x.tobytes(), np.concatenate(found)
        return self._latest[1]

    def fun(self, x):
        return self.outputs(x)[0]

    def is_best(self, x):
        value, *rows = self.outputs(np.asarray(x, dtype=float))
        is_feasible = np.all(np.maximum(rows - self._upper, self._lower - rows) <= BAND / 10)
        return is_feasible and value <= self.best + TOLERANCE * max(1, abs(self.best))


def by_starts(problem):
    middle, options = (problem.bounds.lb + problem.bounds.ub) / 2, {"starts": STARTS}
    return minimize(
        problem.fun, middle, bounds=problem.bounds, constraints=problem.rows, options=options
    )


def by_evolution(problem):
    deadline = time.perf_counter() + SECONDS
    return scipy.optimize.differential_evolution(
        problem.fun, problem.bounds, constraints=problem.rows, rng=0, polish=False,
        callback=lambda *_, **__: time.perf_counter() > deadline,
    )  # fmt: skip


def by_shgo(problem):
    return scipy.optimize.shgo(
        problem.fun, problem.bounds, constraints=problem.rows, sampling_method="sobol"
    )


def attempt(solve, number):
    warnings.simplefilter("ignore")
    problem = Competition(number)
    x = solve(problem).x
    return x is not None and problem.is_best(x), problem.calls


def judged(solve, number):
    """Return whether the best known value was reached, and the calls; NaN if they are unknown."""
    if solve is not by_shgo:
        return attempt(solve, number)
    with multiprocessing.Pool(1) as pool:  # its triangulation cannot be interrupted
        try:
            return pool.apply_async(attempt, (solve, number)).get(SECONDS)
        except Exception:  # it has raised, or run out of time
            return False, np.nan


def compare_starts():
    numbers = [k for k in range(1, 25) if k != INFEASIBLE]
    print(f"| Solver | Best known, of {len(numbers)} | Calls | Missed |\n|---|---|---|---|")
    for solve in by_starts, by_evolution, by_shgo:
        found, calls = np.array([judged(solve, k) for k in numbers]).T
        missed = " ".join(
            f"g{k:02}" for k, is_best in zip(numbers, found, strict=True) if not is_best
        )
        mean = np.exp(np.nanmean(np.log(calls)))
        print(f"| {solve.__name__} | {found.sum():.0f} | {mean:,.0f} | {missed} |", flush=True)


def by_branching(problem, is_whole):
    rows = {"type": "ineq", "fun": lambda x: problem.model(*x)[1]}
    return minimize(
        lambda x: problem.model(*x)[0], start_of(problem), bounds=problem.bounds, constraints=rows,
        options={"integrality": is_whole, "trace": True},
    ).fun  # fmt: skip


def by_bonmin(problem, is_whole):
    x, (lower, upper) = casadi.SX.sym("x", is_whole.size), np.transpose(problem.bounds)
    value, rows = problem.model(*casadi.vertsplit(x))
    quiet = {
        "algorithm": "B-BB",
        "bb_log_level": 0,
        "nlp_log_level": 0,
        "print_level": 0,
        "sb": "yes",
    }
    options = {"discrete": is_whole.tolist(), "print_time": False, "bonmin": quiet}
    solver = casadi.nlpsol(
        "bonmin", "bonmin", {"x": x, "f": value, "g": casadi.vertcat(*rows)}, options
    )
    return float(solver(x0=start_of(problem), lbx=lower, ubx=upper, lbg=0, ubg=np.inf)["f"])


def compare_integer():
    lines, ratios = [], []
    for name, problem in PROBLEMS.items():
        is_whole, cells = np.arange(len(problem.bounds))[::-1] < problem.whole, []
        for solve in by_branching, by_bonmin:
            solve(problem, is_whole)  # so that no import is timed
            started = time.process_time()
            cells += [solve(problem, is_whole), time.process_time() - started]
        ratios.append(cells[1] / cells[3])
        lines.append(
            f"| {name} | {problem.best:g} | {cells[0]:g} | {cells[2]:g} | {ratios[-1]:.2f} |"
        )
    print("| Problem | Published | Ours | Bonmin's | Time over Bonmin's |\n|---|---|---|---|---|")
    print(*lines, f"| Geometric mean | | | | {np.exp(np.log(ratios).mean()):.2f} |", sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("cec", "integer"):
        {"cec": compare_starts, "integer": compare_integer}[part]()
