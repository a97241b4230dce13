"""The verdict on a convex problem is the same however the problem is written down."""

from dataclasses import dataclass

import numpy as np
import pytest

from scipy_penalty import check_kkt, minimize

N = 5


@dataclass
class Restated:
    """A convex problem whose least value is 1, in z = (x - origin) / units."""

    seed: int
    change: str

    def __post_init__(self):
        random = np.random.default_rng([self.seed, 20])
        self.best, self.start = random.uniform(-1, 1, (2, N))
        self.weights, self.centre = random.uniform(0.5, 3, N), self.best + random.normal(size=N)
        self.normal = random.normal(size=N)
        self.tilt = random.uniform(0.2, 1) * (self.centre - self.best) + self.normal
        units, origin = (
            10 ** random.uniform(-4, 4, N),
            random.choice([-1, 1], N) * 10 ** random.uniform(1, 4, N),
        )
        price = random.choice([-1, 1]) * 10 ** random.uniform(3, 7)
        self.units = units if self.change == "rescale" else np.ones(N)
        self.origin = origin if self.change == "shift" else np.zeros(N)
        self.price = price if self.change == "add an equality" else 0.0

    def x(self, z):
        return self.origin + self.units * z

    def z(self, x):
        return (x - self.origin) / self.units

    def value(self, z):
        return 1 + self.tilt @ (z - self.best) + self.weights @ (np.hypot(1, z - self.best) - 1)

    def plane(self, z):
        return self.normal @ (z - self.best)

    def ball(self, z):
        return np.sum((self.best - self.centre) ** 2 - (z - self.centre) ** 2)

    def model(self, has_gradients):
        def gradient(x):
            away = self.z(x) - self.best
            return (
                self.tilt + self.weights * away / np.hypot(1, away) + self.price * self.normal
            ) / self.units

        rows = [
            {"type": "eq", "fun": lambda x: self.plane(self.z(x))},
            {"type": "ineq", "fun": lambda x: self.ball(self.z(x))},
        ]
        if has_gradients:
            rows[0]["jac"] = lambda x: self.normal / self.units
            rows[1]["jac"] = lambda x: 2 * (self.centre - self.z(x)) / self.units
        return {
            "fun": lambda x: self.value(self.z(x)) + self.price * self.plane(self.z(x)),
            "jac": gradient if has_gradients else None,
            "constraints": rows,
        }

    def worse(self):
        """Return a feasible point that is higher by 1e-3 or more."""
        inward = self.centre - self.best
        inward -= self.normal * (self.normal @ inward) / (self.normal @ self.normal)
        return self.best + 0.1 * inward / np.linalg.norm(inward)


pytestmark = [
    pytest.mark.parametrize("seed", range(12)),
    pytest.mark.parametrize("change", ["none", "rescale", "shift", "add an equality"]),
    pytest.mark.parametrize("has_gradients", [False, True]),
]


def test_a_solve_succeeds_at_the_minimum(seed, change, has_gradients):
    problem = Restated(seed, change)
    result = minimize(x0=problem.x(problem.start), **problem.model(has_gradients))
    z = problem.z(result.x)
    assert result.success, result.message
    assert problem.value(z) == pytest.approx(1, abs=1e-5)
    assert abs(problem.plane(z)) < 1e-6 and problem.ball(z) > -1e-6


def test_the_check_tells_the_minimum_from_a_worse_point(seed, change, has_gradients):
    problem = Restated(seed, change)
    assert problem.value(problem.worse()) > 1 + 1e-3
    assert check_kkt(x=problem.x(problem.best), **problem.model(has_gradients)).ok
    assert not check_kkt(x=problem.x(problem.worse()), **problem.model(has_gradients)).ok
