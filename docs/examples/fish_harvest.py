"""Harvest three interacting species of fish over 50 seasons, for the largest total catch.

The problem is from Gomes (1981), *Penalização e Lagrangeano Aumentado*. It has 300 variables and
150 equalities, and is solved here with no method named, no derivatives and no scaling.
"""

import numpy as np

from scipy_penalty import minimize

SEASONS = 50
FIRST_STOCKS = np.full(3, 1000.0)
BIRTH_RATES = np.array([0.05, 0.05, 0.08])
INTERACTIONS = 1e-5 * np.array([[-5, 2, 1.25], [-7.5, -0.333, -2.5], [-1.6, -1.6, -8]])


def grown(stocks):
    return stocks * (1 + BIRTH_RATES + stocks @ INTERACTIONS.T)


def unpack(x):
    """Return each season's catches, and the stocks that are left after them."""
    return x.reshape(2, SEASONS, 3)


def balance(x):
    catches, stocks = unpack(x)
    before = np.vstack([FIRST_STOCKS, stocks[:-1]])
    return (grown(before) - catches - stocks).ravel()


x0 = np.full(6 * SEASONS, 600.0)  # the thesis's poor start, which is far from feasible
result = minimize(
    lambda x: -unpack(x)[0].sum(),
    x0,
    bounds=[(0, None)] * x0.size,
    constraints={"type": "eq", "fun": balance},
)
print(f"{result.message}: a total catch of {-result.fun:.2f}")
catches = unpack(result.x)[0]
for season, species in np.argwhere(catches > 0.5):
    print(f"season {season + 1}: catch {catches[season, species]:.1f} of species {species + 1}")
