"""Two dense shapes: a portfolio of 800 assets beside SLSQP, and a fit with very many rows.

python -m benchmarks.dense
"""

from benchmarks.harness import isolated  # noqa: F401  # isort: skip (it limits the threads, so it comes before NumPy)

import time

import numpy as np
import scipy.optimize

import scipy_penalty


def portfolio(n):
    """The highest expected return, long only, with a cap on the variance of a factor model."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0.0, 0.1, (n, 10))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, n))
    returns = rng.uniform(0.02, 0.15, n)
    return {
        "fun": lambda w: -returns @ w,
        "x0": np.full(n, 1 / n),
        "jac": lambda w: -returns,
        "bounds": [(0, 1)] * n,
        "constraints": [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            {
                "type": "ineq",
                "fun": lambda w: 1e-3 - w @ covariance @ w,
                "jac": lambda w: -2 * covariance @ w,
            },
        ],
    }


def minimax_fit(rows):
    """The best uniform fit of a Chebyshev series with 19 terms: 20 variables in all."""
    t = np.linspace(-1, 1, rows // 2)
    basis, target = np.polynomial.chebyshev.chebvander(t, 18), np.abs(t - 0.3) ** 1.5
    matrix = np.block([[basis, np.ones((t.size, 1))], [-basis, np.ones((t.size, 1))]])
    return {
        "fun": lambda x: x[-1],
        "x0": np.zeros(20),
        "jac": lambda x: np.eye(20)[-1],
        "constraints": scipy.optimize.LinearConstraint(matrix, np.r_[target, -target]),
    }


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
