"""The order of calls that a model with state relies on; docs/moving-from-scipy.md promises it."""

import functools

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from scipy_penalty import minimize

WAYS = {
    "auto": {},
    "hyperbolic": {"method": "hyperbolic"},
    "barrier": {"method": "barrier"},
    "sparse": {"options": {"sparse_jacobian": True}},
    "checked": {"options": {"check_derivatives": True}},
    "cut short": {"options": {"maxfev": 12}},
    "published": {"options": {"variant": "multipliers"}},
}


class Model:
    """`fun` runs the simulation. Everything else insists on reading it at its own point."""

    def __init__(self, radius=1.0, noise=0.0):
        self.radius, self.noise, self.calls = radius, noise, []

    def fun(self, x):
        self.x = x.copy()
        self.calls.append("fun")
        return np.sum((x - [1, 2, 0]) ** 2) + self.noise * np.sin(1e12 * x.sum())

    def reader(self, name, formula):
        def read(x, *rest):
            assert np.array_equal(x, self.x), f"{name} was asked away from the latest `fun`"
            self.calls.append(name)
            return formula(x, *rest)

        return read

    def arguments(self, given):
        def slope(name, formula):
            return self.reader(f"{name}'", formula) if name in given else "2-point"

        ball = NonlinearConstraint(
            self.reader("ball", lambda x: x @ x), -np.inf, self.radius,
            slope("ball", lambda x: 2 * x),
            self.reader("ball''", lambda x, v: 2 * v[0] * np.eye(3)) if "hess" in given else None,
        )  # fmt: skip
        floor = NonlinearConstraint(
            self.reader("floor", np.sum), 1.5, np.inf, slope("floor", np.ones_like)
        )
        return {
            "fun": self.fun,
            "x0": [2.0, 0.0, 0.0],
            "jac": slope("fun", lambda x: 2 * (x - [1, 2, 0])),
            "hessp": self.reader("fun''", lambda x, p: 2 * p) if "hess" in given else None,
            "constraints": [ball, floor],
        }


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("given", ["", "ball", "fun ball floor", "fun ball floor hess"])
@pytest.mark.parametrize(
    ("radius", "noise"), [(1, 0), (0.1, 0), (1, 1e-6)], ids=["plain", "infeasible", "noisy"]
)
def test_everything_reads_the_latest_simulation(way, given, radius, noise):
    model = Model(radius, noise)
    result = minimize(**model.arguments(given.split()), **WAYS[way])
    assert np.array_equal(model.x, result.x)
    assert result.nfev == model.calls.count("fun")
    if given != "ball":  # which is left out of the others' differences
        values = [name for name in model.calls if "'" not in name]
        assert values == ["fun", "ball", "floor"] * result.nfev
    if (radius, noise) == (1, 0) and way != "cut short":
        assert result.success


@pytest.mark.parametrize(
    "own", [{"jac": "3-point"}, {"finite_diff_rel_step": 1e-6},
            {"finite_diff_jac_sparsity": sparse.eye_array(3)}],
)  # fmt: skip
def test_fun_leads_a_constraint_that_has_difference_points_of_its_own(own):
    model = Model()
    squares = NonlinearConstraint(model.reader("squares", np.square), -np.inf, 1, **own)
    result = minimize(model.fun, [0.5, 0.5, 0.5], constraints=squares)
    assert result.success and result.fun == pytest.approx(1, abs=1e-5)


def test_a_cached_simulation_runs_once_for_each_point():
    runs = []

    @functools.lru_cache(maxsize=1)
    def simulate(*x):
        runs.append(x)
        return np.sum((np.array(x) - 2) ** 2), 6 - np.dot(x, x), 5 - x[0] - x[1], 4 - x[2] * x[3]

    margins = [{"type": "ineq", "fun": lambda x, i=i: simulate(*x)[i]} for i in (1, 2, 3)]
    result = minimize(lambda x: simulate(*x)[0], np.linspace(0.1, 0.6, 6), constraints=margins)
    assert result.success and len(runs) == result.nfev <= len(set(runs)) + 1
