"""What `vectorized` and `workers` gain. Prints the table of docs/costly-models.md.

python -m benchmarks.costly
"""

from benchmarks.harness import isolated  # noqa: F401  # isort: skip (it limits the threads)

import functools
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from scipy_penalty import minimize

SIMULATION_SECONDS = 0.02


def chain(x):
    """Return the energy of a chain of springs; x may hold a point in each column."""
    stretch = np.diff(x, axis=0)
    return np.sum((x - 1) ** 2, axis=0) + np.sum(stretch**2 + 0.1 * stretch**4, axis=0)


def valley(x):
    """Return Rosenbrock's function, with a gentler wall."""
    return np.sum((x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


def limits(x):
    return np.array([0.5 * len(x) - np.sum(x**2, axis=0), x[0] - x[-1] - 0.5])


@functools.lru_cache(maxsize=1)
def simulate(*x):
    """Burn the processor for a while, and return the objective and the margins."""
    started = time.thread_time()
    while time.thread_time() - started < SIMULATION_SECONDS:
        pass
    return chain(np.array(x)), limits(np.array(x))


def simulated_cost(x):
    return simulate(*x)[0]


def simulated_limits(x):
    return simulate(*x)[1]


def seconds(fun, rows, n, repeats, **options):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = minimize(
            fun, np.zeros(n), constraints={"type": "ineq", "fun": rows}, options=options
        )
        times.append(time.perf_counter() - started)
        assert result.success, result.message
    return min(times)


def main():
    print("| Model | Option | Seconds without | With | Times as fast |")
    print("|---|---|---|---|---|")
    for name, job, option in (
        ("Rosenbrock, 200 variables", (valley, limits, 200, 5), {"vectorized": True}),
        ("Quartic springs, 200 variables", (chain, limits, 200, 5), {"vectorized": True}),
        ("20 ms a call, 60 variables", (simulated_cost, simulated_limits, 60, 1), {"workers": 2}),
    ):
        without, with_it = seconds(*job), seconds(*job, **option)
        print(f"| {name} | `{option}` | {without:.3g} | {with_it:.3g} | {without / with_it:.2f} |")
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(simulated_cost, np.eye(4)))  # so that both processes have started
        with_it = seconds(*job, workers=pool)
    print(f"| {name} | A running pool | {without:.3g} | {with_it:.3g} | {without / with_it:.2f} |")


if __name__ == "__main__":
    main()
