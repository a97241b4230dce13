"""Dense problems with many variables, or with very many rows."""

import numpy as np
import scipy.optimize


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
