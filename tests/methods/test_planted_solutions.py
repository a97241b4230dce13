"""Properties on generated problems with a planted KKT point. The tests compute every residual."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, NonlinearConstraint

from scipy_penalty import minimize

every_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Planted:
    """For e = x - star, f = g e + e H e / 2 + sum(e⁴) / 10; rows A e - bends e e / 2 + slack."""

    star: np.ndarray
    x0: np.ndarray
    g: np.ndarray
    H: np.ndarray
    A: np.ndarray
    bends: np.ndarray
    slack: np.ndarray
    is_equality: np.ndarray
    multipliers: np.ndarray
    lower: np.ndarray

    def f(self, x):
        e = x - self.star
        return self.g @ e + e @ self.H @ e / 2 + np.sum(e**4) / 10

    def gradient(self, x):
        e = x - self.star
        return self.g + self.H @ e + 0.4 * e**3

    def rows(self, x):
        e = x - self.star
        return self.A @ e - self.bends * (e @ e) / 2 + self.slack

    def jacobian(self, x):
        return self.A - np.outer(self.bends, x - self.star)

    def with_rows(self, order):
        fields = "A", "bends", "slack", "is_equality", "multipliers"
        return replace(self, **{name: getattr(self, name)[order] for name in fields})

    def solve(self, solver, order=1, f_unit=1.0, row_units=1.0, x_units=1.0, **more):
        """Solve in other units with derivatives up to `order`. Return the result, x and y."""
        n, S = self.star.size, np.broadcast_to(x_units, self.star.shape)
        R = np.broadcast_to(row_units, self.slack.shape)
        objective, row = {}, {}
        if order >= 1:
            objective["jac"] = lambda z: f_unit * self.gradient(z / S) / S
            row["jac"] = lambda z: R[:, None] * self.jacobian(z / S) / S
        if order == 2:
            objective["hess"] = lambda z: (
                f_unit * (self.H + np.diag(1.2 * (z / S - self.star) ** 2)) / np.outer(S, S)
            )
            row["hess"] = lambda z, v: -(v @ (R * self.bends)) * np.eye(n) / S**2
        upper = np.where(self.is_equality, 0.0, np.inf)
        result = solver(
            lambda z: f_unit * self.f(z / S), self.x0 * S, bounds=Bounds(self.lower * S, np.inf),
            constraints=NonlinearConstraint(lambda z: R * self.rows(z / S), 0, upper, **row),
            **objective, **more,
        )  # fmt: skip
        y = -result.v[0] * R / f_unit if "v" in result else None
        return result, result.x / S, y

    def residual(self, x):
        """Return the KKT error at x for the best multipliers, relative to the gradient."""
        rows, J = self.rows(x), self.jacobian(x)
        violation = np.max(np.where(self.is_equality, np.abs(rows), -rows), initial=0.0)
        bounded = np.isfinite(self.lower)
        normals = np.vstack([J, -J[self.is_equality], np.eye(x.size)[bounded]])
        gaps = np.r_[
            rows * ~self.is_equality, np.zeros(self.is_equality.sum()), (x - self.lower)[bounded]
        ]
        target = np.r_[self.gradient(x), np.zeros(gaps.size)]
        misfit = scipy.optimize.nnls(np.vstack([normals.T, np.diag(gaps)]), target, maxiter=999)[1]
        return max(violation, misfit / max(1.0, np.linalg.norm(target)))


@st.composite
def problems(draw, convex, degenerate=False):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n = draw(st.integers(2, 8))
    active, idle = draw(st.integers(1, n - 1)), draw(st.integers(0, 4))
    held = min(draw(st.integers(0, 2)), n - active - 1)
    m = active + idle
    is_equality = np.arange(m) < draw(st.integers(0, active))
    A, star = rng.normal(size=(m, n)), rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n)
    multipliers = np.r_[rng.uniform(0.5, 2, active), np.zeros(idle)]
    multipliers[is_equality] *= rng.choice([-1, 1], is_equality.sum())
    slack = np.r_[np.zeros(active), rng.uniform(0.5, 2, idle)]
    bends = rng.uniform(0, 0.5, m) * ~is_equality if convex else rng.uniform(-0.3, 0.3, m)
    root = rng.normal(size=(n, n))
    H = root @ root.T / n + 0.5 * np.eye(n) if convex else (root + root.T) / 2
    lower = np.where(np.arange(n) < held, star, np.where(rng.random(n) < 0.5, star - 3, -np.inf))
    if degenerate:  # an active row without a multiplier, and below a repeated row
        multipliers[active - 1] = 0.0
    g = multipliers @ A + (np.arange(n) < held)
    x0 = np.maximum(star * rng.uniform(0.3, 1.9, n), lower)
    planted = Planted(star, x0, g, H, A, bends, slack, is_equality, multipliers, lower)
    return planted.with_rows(np.r_[np.arange(m), 0]) if degenerate else planted


def slsqp(*args, **named):
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(*args, method="SLSQP", **named)


orders = st.sampled_from([0, 1, 2])


@every_method
@pytest.mark.parametrize(
    ("convex", "degenerate"), [(True, False), (True, True), (False, False), (False, True)]
)
@quick
@given(data=st.data(), order=orders)
def test_residuals_are_small_and_no_worse_than_slsqps(method, convex, degenerate, data, order):
    problem = data.draw(problems(convex, degenerate))
    result, x, _ = problem.solve(minimize, order, method=method)
    assert result.success, result.message
    assert problem.residual(x) <= TOLERANCE
    peer, peer_x, _ = problem.solve(slsqp, min(order, 1))
    if peer.success:
        assert problem.residual(x) <= max(problem.residual(peer_x), TOLERANCE / 2)


@every_method
@quick
@given(problem=problems(convex=True), order=orders)
def test_convex_value_and_multipliers_agree_with_slsqp(method, problem, order):
    result, x, y = problem.solve(minimize, order, method=method)
    np.testing.assert_allclose(x, problem.star, atol=1e-4)
    np.testing.assert_allclose(y, problem.multipliers, atol=1e-3)
    peer, *_ = problem.solve(slsqp, tol=1e-12)
    if peer.success:
        assert result.fun == pytest.approx(peer.fun, abs=1e-6)
        if "multipliers" in peer:  # from SciPy 1.16
            np.testing.assert_allclose(result.multipliers, peer.multipliers, atol=1e-3)


@every_method
@quick
@given(problem=problems(convex=False), order=orders, maxiter=st.integers(0, 12))
def test_success_implies_small_residuals_whenever_a_run_is_cut_short(
    method, problem, order, maxiter
):
    result, x, _ = problem.solve(minimize, order, method=method, options={"maxiter": maxiter})
    assert result.nit <= maxiter
    assert problem.residual(x) <= TOLERANCE if result.success else result.status == 9


@every_method
@quick
@given(problem=problems(convex=True), order=orders, seed=st.integers(0, 999))
def test_units_leave_the_answer_alone(method, problem, order, seed):
    rng = np.random.default_rng(seed)
    units = [
        10.0 ** rng.integers(-6, 7, size) for size in (1, problem.slack.size, problem.star.size)
    ]
    result, x, y = problem.solve(minimize, order, units[0].item(), *units[1:], method=method)
    assert result.success, result.message
    np.testing.assert_allclose(x, problem.star, atol=2e-4)
    np.testing.assert_allclose(y, problem.multipliers, atol=3e-3)


@every_method
@quick
@given(problem=problems(convex=True), order=orders, seed=st.integers(0, 999))
def test_reordered_and_repeated_rows_leave_the_answer_alone(method, problem, order, seed):
    rng, m = np.random.default_rng(seed), problem.slack.size
    rows = rng.permutation(np.r_[np.arange(m), rng.integers(0, m, 3)])
    result, x, y = problem.with_rows(rows).solve(minimize, order, method=method)
    assert result.success, result.message
    np.testing.assert_allclose(x, problem.star, atol=1e-4)
    np.testing.assert_allclose(np.bincount(rows, y), problem.multipliers, atol=1e-3)
