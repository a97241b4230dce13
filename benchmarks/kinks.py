"""Models with abs and max at the sizes that people have. Prints a table of docs/kinks.md.

python -m benchmarks.kinks
"""

from benchmarks.harness import isolated  # noqa: F401  # isort: skip (it limits the threads)

import time

from benchmarks.problems.kinked import deviations, shortfall, turnover
from scipy_penalty import minimize

MODELS = {
    "Turnover cap and fees, 100 assets": turnover,
    "Expected shortfall, 30 assets, 2,000 scenarios": shortfall,
    "Least absolute deviations, 20 parameters, 500 points": deviations,
}


def main():
    print("| Model | Gradients | Solver | `success` | Error | Violation | Calls | Seconds |")
    print("|---|---|---|---|---|---|---|---|")
    for name, make in MODELS.items():
        model = make()
        for with_gradients in True, False:
            for method in None, "SLSQP":
                started = time.perf_counter()
                result = minimize(
                    **model.arguments(with_gradients), method=method, options={"maxiter": 3000}
                )
                seconds, (error, violation) = time.perf_counter() - started, model.errors(result.x)
                print(
                    f"| {name} | {'given' if with_gradients else 'none'} | {method or 'ours'} "
                    f"| {result.success} | {error:.0e} | {violation:.0e} | {result.nfev:,} "
                    f"| {seconds:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
