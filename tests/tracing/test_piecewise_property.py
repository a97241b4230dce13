"""Over random piecewise problems, a success with `trace` is one for the functions themselves."""

import numpy as np
import pytest

from scipy_penalty import check_kkt, minimize

pytest.importorskip("casadi")

KNOTS = np.arange(-2.0, 3.0)  # bounds, starts and breakpoints all lie on these, so ties are common


def piece(rng):
    """Return a continuous piecewise function of a vector."""
    low, high = np.sort(rng.choice(KNOTS, 2, replace=False))
    heights, (left, right) = rng.integers(-3, 4, KNOTS.size), rng.integers(-2, 3, 2)
    choices = [
        lambda a: np.where(a > low, left * (a - low), right * (a - low)),
        lambda a: np.where(a >= low, np.tanh(a - low), 0.0),
        lambda a: np.clip(a, low, high),
        lambda a: np.interp(a, KNOTS, heights),
        lambda a: np.interp(a, KNOTS, np.cumsum(np.sort(heights))),
        lambda a: np.abs(a - low),
        lambda a: np.maximum(a, low),
        lambda a: np.minimum(a, high),
        lambda a: np.maximum(a, a[::-1]),
        lambda a: np.linalg.norm(a - low) + 0 * a,
    ]
    return choices[rng.integers(len(choices))]


def outer(rng):
    """Return one that is flat in places, falls, or neither."""
    choices = [
        lambda a, x: a,
        lambda a, x: a,
        lambda a, x: -a,
        lambda a, x: np.minimum(a, 1.0),
        lambda a, x: np.maximum(a, 0.0) ** 2,
        lambda a, x: np.exp(-a / 4),
        lambda a, x: a * np.maximum(x[::-1], 0.0),
        lambda a, x: a * x[0] ** 2,
    ]
    return choices[rng.integers(len(choices))]


def expression(rng):
    terms = [(outer(rng), [piece(rng) for _ in range(rng.integers(1, 3))]) for _ in range(2)]

    def fun(x):
        total = 0.0
        for wrap, pieces in terms:
            inner = x
            for each in pieces:
                inner = each(inner)
            total = total + np.sum(wrap(inner, x))
        return total

    return fun


def problem(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 4)
    ends = np.sort([rng.choice(KNOTS, 2, replace=False) for _ in range(n)])
    centre = rng.choice(KNOTS, n) + rng.choice([0.0, 0.37], n)
    cost, row = expression(rng), expression(rng)
    limit = row(rng.uniform(*ends.T)) + 0.1
    rows = [{"type": "ineq", "fun": lambda x: limit - row(x)}] * (rng.random() < 0.4)
    posed = {"bounds": ends, "constraints": rows}
    return lambda x: np.sum((x - centre) ** 2) + cost(x), rng.choice(KNOTS, n), posed


def test_a_traced_success_passes_the_untraced_check():
    successes, seeds = 0, [*range(60), 151, 369]  # the last two end where kinks of both kinds meet
    for seed in seeds:
        fun, x0, posed = problem(seed)
        result = minimize(fun, x0, **posed, options={"trace": True})
        successes += result.success
        assert not result.success or check_kkt(fun, result.x, **posed, tol=1e-4).ok, seed
    assert successes >= 0.9 * len(seeds)
