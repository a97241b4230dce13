"""Convex models written with abs and max, each with the exact optimum of its reformulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, minimize


@dataclass(frozen=True)
class Kinked:
    """The arguments of `minimize`, with the gradients of the active pieces, and the optimum."""

    given: dict[str, Any]
    best: float

    def arguments(self, with_gradients: bool) -> dict[str, Any]:
        if with_gradients:
            return dict(self.given)
        rows = [{"type": row["type"], "fun": row["fun"]} for row in self.given["constraints"]]
        return self.given | {"jac": None, "constraints": rows}

    def errors(self, x) -> tuple[float, float]:
        """Return the relative excess over the optimum, and the violation."""
        rows = [(row["type"], row["fun"](x)) for row in self.given["constraints"]]
        violation = max(np.max(abs(v) if kind == "eq" else -v, initial=0.0) for kind, v in rows)
        return (self.given["fun"](x) - self.best) / abs(self.best), violation


BUDGET = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}


def turnover(n: int = 100, seed: int = 0, fee: float = 0.002, cap: float = 0.3) -> Kinked:
    """Least variance plus trading fees, within a cap on the turnover."""
    random = np.random.default_rng(seed)
    loadings = random.normal(0.1, 0.08, (n, 3))
    cov = loadings @ loadings.T + np.diag(random.uniform(0.01, 0.06, n))
    held = random.dirichlet(np.full(n, 5.0))
    limit = {
        "type": "ineq",
        "fun": lambda w: cap - np.abs(w - held).sum(),
        "jac": lambda w: -np.sign(w - held),
    }
    given = {
        "fun": lambda w: w @ cov @ w + fee * np.abs(w - held).sum(),
        "jac": lambda w: 2 * cov @ w + fee * np.sign(w - held),
        "x0": held,
        "bounds": [(0, 1)] * n,
        "constraints": [BUDGET, limit],
    }
    trades = np.hstack([np.eye(n), -np.eye(n)])  # purchases and sales make it a smooth QP

    def split(z):
        w = held + trades @ z
        return 100 * (w @ cov @ w + fee * z.sum()), 100 * (2 * cov @ w @ trades + fee)

    exact = minimize(
        split, np.zeros(2 * n), jac=True, method="SLSQP", options={"ftol": 1e-13, "maxiter": 2000},
        bounds=[(0, room) for room in np.r_[1 - held, held]],
        constraints=[LinearConstraint(trades.sum(0), 0, 0), LinearConstraint([1] * 2 * n, ub=cap)],
    )  # fmt: skip
    return Kinked(given, exact.fun / 100)


def shortfall(n: int = 30, scenarios: int = 2000, seed: int = 0) -> Kinked:
    """Least expected shortfall, the mean of the worst 5% of the losses, at a given return."""
    random = np.random.default_rng(seed)
    means = random.uniform(0.002, 0.012, n)
    market = np.outer(random.standard_t(5, scenarios), random.uniform(0.01, 0.04, n))
    losses = market - means + 0.03 * random.standard_t(5, (scenarios, n))
    tail, wanted = scenarios // 20, np.quantile(means, 0.7)
    floor = {"type": "ineq", "fun": lambda w: means @ w - wanted, "jac": lambda w: means}
    given = {
        "fun": lambda w: np.sort(losses @ w)[-tail:].mean(),
        "jac": lambda w: losses[np.argsort(losses @ w)[-tail:]].mean(axis=0),
        "x0": np.full(n, 1 / n),
        "bounds": [(0, 1)] * n,
        "constraints": [BUDGET, floor],
    }
    rows = sparse.block_array(  # in the weights, the value at risk and the excess losses
        [
            [losses, -np.ones((scenarios, 1)), -sparse.eye_array(scenarios)],
            [-means[None], None, None],
        ]
    )
    exact = linprog(
        np.r_[np.zeros(n), 1, np.full(scenarios, 1 / tail)],
        rows, np.r_[np.zeros(scenarios), -wanted],
        [np.r_[np.ones(n), np.zeros(1 + scenarios)]], [1],
        [(0, 1)] * n + [(None, None)] + [(0, None)] * scenarios,
    )  # fmt: skip
    return Kinked(given, exact.fun)


def deviations(n: int = 20, points: int = 500, seed: int = 0) -> Kinked:
    """Least absolute deviations, with parameters that add up to at most 1."""
    random = np.random.default_rng(seed)
    design = random.normal(size=(points, n))
    data = design @ random.normal(0.3, 1, n) + random.standard_t(2, points)
    total = {"type": "ineq", "fun": lambda b: 1 - b.sum(), "jac": lambda b: -np.ones(n)}
    given = {
        "fun": lambda b: np.abs(design @ b - data).sum(),
        "jac": lambda b: np.sign(design @ b - data) @ design,
        "x0": np.zeros(n),
        "constraints": [total],
    }
    identity = sparse.eye_array(points)
    exact = linprog(
        np.r_[np.zeros(n), np.ones(2 * points)], [np.r_[np.ones(n), np.zeros(2 * points)]], [1],
        sparse.hstack([design, identity, -identity]), data,
        [(None, None)] * n + [(0, None)] * (2 * points),
    )  # fmt: skip
    return Kinked(given, exact.fun)
