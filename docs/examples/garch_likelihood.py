"""Estimate a GARCH(1, 1) model of daily returns, with standard errors and a profile interval."""

import numpy as np
from scipy.signal import lfilter

from scipy_penalty import analyze, minimize

rng, variance, returns = np.random.default_rng(0), 1e-4, np.empty(2000)
for day in range(returns.size):
    returns[day] = np.sqrt(variance) * rng.normal()
    variance = 2e-6 + 0.08 * returns[day] ** 2 + 0.9 * variance


def minus_log_likelihood(p):
    floor, shock, memory = p
    news = floor + shock * np.append(returns.var(), returns[:-1] ** 2)
    variances = lfilter([1], [1, -memory], news, zi=[memory * returns.var()])[0]
    return np.sum(np.log(variances) + returns**2 / variances) / 2


model = {
    "fun": minus_log_likelihood,
    "bounds": [(1e-12, None), (0, 1), (0, 1)],
    "constraints": {"type": "ineq", "fun": lambda p: 1 - p[1] - p[2], "name": "stationary"},
}
analysis = analyze(x=minimize(x0=[1e-5, 0.1, 0.8], **model), **model)
errors = analysis.stderr  # which adds a column to the table
print(analysis)

low, high = analysis.interval(1)
print(f"\nWith 95% confidence, the weight of yesterday's shock is {low:.3f} to {high:.3f}.")
