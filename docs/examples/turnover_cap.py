"""Rebalance a portfolio within a cap on its turnover, written with abs() as anyone would."""

import numpy as np

from scipy_penalty import minimize

random = np.random.default_rng(0)
loadings = random.normal(0.1, 0.08, (15, 2))
covariance = loadings @ loadings.T + np.diag(random.uniform(0.01, 0.06, 15))
held = random.dirichlet(np.full(15, 5.0))

result = minimize(
    lambda w: w @ covariance @ w,
    held,
    bounds=[(0, 1)] * 15,
    constraints=[
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 0.2 - np.abs(w - held).sum()},
    ],
)
trades = result.x - held
print(result.message)
print(
    f"The volatility falls from {(held @ covariance @ held) ** 0.5:.2%} to {result.fun**0.5:.2%}."
)
print(f"{np.count_nonzero(abs(trades) > 1e-5)} of 15 assets trade, {abs(trades).sum():.1%} in all.")
