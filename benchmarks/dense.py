"""Two dense shapes: a portfolio of 800 assets beside SLSQP, and a fit with very many rows.

python -m benchmarks.dense
"""

from benchmarks.harness import isolated  # noqa: F401  # isort: skip (it limits the threads, so it comes before NumPy)

import time

import scipy.optimize

import scipy_penalty
from benchmarks.problems.dense import minimax_fit, portfolio


def timed(minimize, problem, **more):
    start = time.perf_counter()
    result = minimize(**problem, **more)
    return f"{time.perf_counter() - start:.3g} s" + (
        "" if result.success else ", failed"
    ), result.fun


def main():
    print("| Portfolio of 800 | Time | Value |\n|---|---|---|")
    runs = {
        "default": timed(scipy_penalty.minimize, portfolio(800)),
        "SLSQP": timed(scipy.optimize.minimize, portfolio(800), options={"maxiter": 3000}),
    }
    for name, (seconds, value) in runs.items():
        print(f"| {name} | {seconds} | {value:.7f} |")
    methods = "auglag", "hyperbolic", "barrier"
    print(f"\n| Rows of the fit | {' | '.join(methods)} |\n|---|---|---|---|")
    for rows in 10**3, 10**4, 10**5:
        cells = (timed(scipy_penalty.minimize, minimax_fit(rows), method=m)[0] for m in methods)
        print(f"| {rows:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
