"""Mid-sized models as people write them for SciPy: plain NumPy, and no derivatives."""

import math

import numpy as np
from scipy import optimize, special


def mean_variance(n=300):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(n, 8)) * 0.05
    cov, mu = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, n)), rng.uniform(0, 0.15, n)
    return {
        "fun": lambda w: -(w @ mu - 0.02) / np.sqrt(np.dot(w.T, np.dot(cov, w))),
        "x0": np.ones(n) / n,
        "bounds": [(0, 0.05)] * n,
        "constraints": {"type": "eq", "fun": lambda w: np.sum(w) - 1},
    }


def turnover(n=100):
    rng = np.random.default_rng(1)
    returns = rng.normal(0.0005, 0.01, (500, n)) + rng.normal(0, 0.01, (500, 1))
    cov, mu, held = np.cov(returns.T) * 252, returns.mean(0) * 252, rng.dirichlet(np.ones(n))
    return {
        "fun": lambda w: 3 * w @ cov @ w - mu @ w + 0.002 * np.abs(w - held).sum(),
        "x0": held,
        "bounds": [(0, 0.1)] * n,
        "constraints": [
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "ineq", "fun": lambda w: 0.4 - np.abs(w - held).sum()},
        ],
    }


def pendulum_swing(steps=60):
    h = 4 / steps

    def slope(state, torque):
        return np.array([state[1], torque - 2 * math.sin(state[0]) - 0.1 * state[1]])

    def defects(z):
        states, torque = z[: 2 * steps + 2].reshape(-1, 2), z[2 * steps + 2 :]
        gaps = np.zeros((steps, 2))
        for k in range(steps):
            middle = (states[k] + states[k + 1]) / 2
            gaps[k] = states[k + 1] - states[k] - h * slope(middle, torque[k])
        return np.concatenate([gaps.ravel(), states[0], states[-1] - [math.pi, 0]])

    guess = np.c_[np.linspace(0, math.pi, steps + 1), np.zeros(steps + 1)]
    return {
        "fun": lambda z: h * sum(u**2 for u in z[2 * steps + 2 :]),
        "x0": np.r_[guess.ravel(), np.zeros(steps)],
        "bounds": [(None, None)] * (2 * steps + 2) + [(-3, 3)] * steps,
        "constraints": {"type": "eq", "fun": defects},
    }


def monotone_logit(n=60, rows=5000):
    rng = np.random.default_rng(2)
    data = rng.normal(size=(rows, n))
    chosen = rng.random(rows) < special.expit(data @ np.linspace(-0.5, 0.5, n))

    def loss(beta, data, chosen):
        p = special.expit(data @ beta)
        return -np.sum(chosen * np.log(p) + (1 - chosen) * np.log(1 - p))

    return {
        "fun": loss,
        "x0": np.zeros(n),
        "args": (data, chosen),
        "constraints": {"type": "ineq", "fun": np.diff},
    }


def hanging_chain(links=100):
    def lengths(z):
        x, y = np.r_[0, z[: links - 1], 1], np.r_[0, z[links - 1 :], 0]
        return np.hypot(np.diff(x), np.diff(y)) - 1.5 / links

    t = np.linspace(0, 1, links + 1)[1:-1]
    return {
        "fun": lambda z: z[links - 1 :].mean(),
        "x0": np.r_[t, 1.5 * t * (t - 1)],
        "constraints": {"type": "eq", "fun": lengths},
    }


class Hydro:
    """A model kept in a class, with one dictionary for each limit."""

    def __init__(self, weeks):
        t = np.arange(weeks)
        self.inflow, self.price = 50 + 30 * np.sin(t / 8), 40 + 15 * np.cos(t / 5)

    def levels(self, release):
        return 500 + np.cumsum(self.inflow - release)

    def loss(self, release):
        head, income = 20 + 0.02 * self.levels(release), 0.0
        for week in range(len(release)):
            income += self.price[week] * head[week] * release[week] * (1 - release[week] / 400)
        return -income / 1e5


def reservoir(weeks=52):
    dam = Hydro(weeks)
    rows = [
        {"type": "ineq", "fun": lambda q, k=k: 900 - dam.levels(q)[k]} for k in range(0, weeks, 4)
    ]
    rows.append({"type": "ineq", "fun": lambda q: dam.levels(q) - 300})
    return {"fun": dam.loss, "x0": dam.inflow, "bounds": [(5, 120)] * weeks, "constraints": rows}


def trip_table(zones=16):
    rng = np.random.default_rng(3)
    cost, supply = rng.uniform(1, 5, (zones, zones)), rng.uniform(5, 15, zones)
    demand = rng.permutation(supply)

    def objective(flat):
        trips = flat.reshape(zones, zones)
        return np.sum(trips * np.log(trips) + cost * trips)

    return {
        "fun": objective,
        "x0": np.ones(zones**2),
        "bounds": [(1e-9, None)] * zones**2,
        "constraints": [
            {"type": "eq", "fun": lambda f: f.reshape(zones, -1).sum(axis=1) - supply},
            {"type": "eq", "fun": lambda f: (f.reshape(zones, -1).sum(axis=0) - demand)[1:]},
        ],
    }


def battery(hours=96):
    t = np.arange(hours)
    load, price = 5 + 3 * np.sin(t / 3.8) ** 2, 0.2 + 0.1 * np.sin(t / 3.8 + 1)

    def bill(charge):
        bought = load + charge
        return np.sum(price * np.maximum(bought, 0)) + 2 * max(bought) + 0.01 * np.sum(charge**2)

    stored = optimize.NonlinearConstraint(lambda charge: 5 + np.cumsum(charge), 0, 12)
    return {"fun": bill, "x0": np.zeros(hours), "bounds": [(-4, 4)] * hours, "constraints": stored}


MODELS = (
    mean_variance, turnover, pendulum_swing, monotone_logit, hanging_chain, reservoir, trip_table,
    battery,
)  # fmt: skip
