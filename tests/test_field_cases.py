"""Small problems of the kinds that trip up solvers in practice.

Every answer comes from a closed form or from exact linear algebra, and is the only local minimum.
"""

import contextlib
import functools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, lsq_linear
from scipy.special import xlogy

import scipy_penalty


@pytest.fixture(params=["hyperbolic", "auglag", "barrier", "auto"])
def minimize(request):
    return functools.partial(scipy_penalty.minimize, method=request.param)


def _eq(fun):
    return {"type": "eq", "fun": fun}


def _ineq(fun):
    return {"type": "ineq", "fun": fun}


def _solved(res, fun, x_star, violation, *, f_tol=1e-5, f_scale=None, x_tol=1e-2, c_tol=1e-6):
    """Assert success, feasibility, the optimal value and the optimal point.

    `violation(x)` gives constraint residuals of order one, positive when broken.
    The value is judged relative to `f_scale` (by default the optimal value) and
    the point relative to the largest entry of `x_star`.
    """
    x, x_star = np.array(res.x, dtype=float), np.array(x_star, dtype=float)
    assert res.success, f"gave up: {res.message}"
    assert x.shape == x_star.shape, f"x has shape {x.shape}"
    broken = np.max(violation(x))
    assert broken <= c_tol, f"claimed success, constraints broken by {broken:.1e}"
    f, f_star = float(fun(x.copy())), float(fun(x_star.copy()))
    scale = abs(f_star) if f_scale is None else f_scale
    error = abs(f - f_star) / scale
    assert error <= f_tol, f"claimed success, value off by {error:.1e} relative"
    error = np.max(np.abs(x - x_star)) / np.max(np.abs(x_star))
    assert error <= x_tol, f"claimed success, x off by {error:.1e} relative"
    assert abs(res.fun - f) <= f_tol * scale, "res.fun is not the value at res.x"


@contextlib.contextmanager
def _only_where(allowed):
    """Give a wrapper for functions that must be called only where `allowed(x)` holds."""
    strays = []

    def guard(fun):
        def guarded(x):
            if not np.all(allowed(x)):
                strays.append(x)
            assert not strays, "evaluated at a forbidden point"
            return fun(x)

        return guarded

    yield guard
    assert not strays, "evaluated at a forbidden point"  # even if the error was caught


def test_tiny_objective(minimize):
    """Minimum variance from daily returns: the objective is of order 1e-6."""
    vol = np.array([2.0, 3.0, 4.0, 2.5, 3.5]) * 1e-3
    cov = np.outer(vol, vol) * (0.1 + 0.9 * np.eye(5))
    best = np.linalg.solve(cov, np.ones(5))  # all positive, so no bound is active

    def fun(w):
        return w @ cov @ w

    res = minimize(
        fun, np.full(5, 0.2), bounds=[(0, 1)] * 5, constraints=_eq(lambda w: w.sum() - 1)
    )
    _solved(res, fun, best / best.sum(), lambda w: abs(w.sum() - 1))


def test_huge_objective(minimize):
    """A weighted projection onto a half-space, with the objective of order 1e9."""

    def fun(x):
        return 1e8 * np.dot([1, 2, 4], (x - [3, 2.5, 1]) ** 2)

    res = minimize(
        fun, [0.5, 0.5, 0.5], bounds=[(0, 5)] * 3, constraints=_ineq(lambda x: 3 - x.sum())
    )
    _solved(res, fun, [1, 1.5, 0.5], lambda x: x.sum() - 3)


def test_huge_variables(minimize):
    """Split a budget of millions under square-root returns: the gradient is tiny."""
    gain, budget = np.array([0.5, 0.8, 1.1, 1.6]), 4e6

    def fun(x):
        return -gain @ np.sqrt(x)

    res = minimize(
        fun,
        np.full(4, budget / 4),
        bounds=[(0, budget)] * 4,
        constraints=_eq(lambda x: x.sum() - budget),
    )
    _solved(res, fun, budget * gain**2 / (gain @ gain), lambda x: abs(x.sum() / budget - 1))


def test_redundant_equalities(minimize):
    """Adjust a table to row and column totals: one of the six equalities is implied."""
    table = np.array([4.0, 1, 2, 3, 5, 1, 2, 2, 6])
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    totals = np.array([9.0, 8, 13, 10, 11, 9])
    best = table + np.linalg.pinv(A) @ (totals - A @ table)

    def fun(x):
        return np.sum((x - table) ** 2)

    res = minimize(fun, np.ones(9), constraints=LinearConstraint(A, totals, totals))
    _solved(res, fun, best, lambda x: abs(A @ x - totals) / totals)


def test_more_equalities_than_variables(minimize):
    """Three consistent distances fix one point of the plane."""
    anchors, best = np.array([[0.0, 0], [5, 0], [1, 4]]), np.array([2.0, 1.5])
    squares = np.sum((anchors - best) ** 2, axis=1)

    def gaps(x):
        return np.sum((anchors - x) ** 2, axis=1) - squares

    def fun(x):
        return x @ x

    res = minimize(fun, [1.0, 1.0], constraints=_eq(gaps))
    _solved(res, fun, best, lambda x: abs(gaps(x)) / squares)


def test_incompatible_linearisation(minimize):
    """The smallest open box of volume 4000, from a start with an infeasible linearisation."""

    def fun(x):
        return x[0] * x[1] + 2 * x[2] * (x[0] + x[1])

    res = minimize(
        fun, [0.1, 0.2, 0.1], bounds=[(0.1, 30)] * 3, constraints=_ineq(lambda x: x.prod() - 4000)
    )
    _solved(res, fun, [20, 20, 10], lambda x: 1 - x.prod() / 4000)


def test_constraint_gradient_vanishes_at_start(minimize):
    """A linear objective on the unit sphere, started at the centre."""
    c = np.array([2.0, -3.0, 6.0])

    def fun(x):
        return c @ x

    res = minimize(
        fun,
        np.zeros(3),
        constraints={"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x},
    )
    _solved(res, fun, -c / 7, lambda x: abs(x @ x - 1))


def test_entropy_stays_inside_bounds(minimize):
    """Maximum entropy with a given mean, never evaluated outside [0, 1]."""
    k, mean = np.arange(12.0), 1.5

    def tilted(beta):
        return np.exp(-beta * k) / np.exp(-beta * k).sum()

    def fun(p):
        return xlogy(p, p).sum()

    def moments(p):
        return np.array([p.sum() - 1, k @ p - mean])

    best = tilted(brentq(lambda beta: k @ tilted(beta) - mean, 0, 5, xtol=1e-14))
    with _only_where(lambda p: (p >= 0) & (p <= 1)) as guard:
        res = minimize(
            guard(fun), np.full(12, 1 / 12), bounds=[(0, 1)] * 12, constraints=_eq(guard(moments))
        )
    _solved(res, fun, best, lambda p: abs(moments(p)))


def test_nan_outside_domain(minimize):
    """The objective is NaN unless x > 0 and no bound says so: a step must back off."""
    best = np.array([0.02, 0.18, 0.8])
    price = 1 / best - 0.5  # the gradient at `best` is then constant

    def fun(x):
        return price @ x - np.log(x).sum() if np.all(x > 0) else np.nan

    res = minimize(fun, [0.5, 0.3, 0.2], constraints=_eq(lambda x: x.sum() - 1))
    _solved(res, fun, best, lambda x: abs(x.sum() - 1))


def test_fixed_variable(minimize):
    """A variable with equal bounds keeps its value in every evaluation."""

    def fun(x):
        return np.sum((x - [3, 0, 4]) ** 2)

    with _only_where(lambda x: x[1] == 1) as guard:
        res = minimize(
            guard(fun),
            [0.0, 1.0, 0.0],
            bounds=[(None, None), (1, 1), (None, None)],
            constraints=_ineq(lambda x: 2 - x @ x),
        )
    _solved(res, fun, [0.6, 1, 0.8], lambda x: x @ x - 2)


def test_keep_feasible_start_on_bound(minimize):
    """Bounds marked keep_feasible, with the start in a corner of the box."""

    def fun(x):
        return (x[0] - 1.5) ** 2 + 2 * (x[1] - 2) ** 2

    with _only_where(lambda x: (x >= 0) & (x <= 3)) as guard:
        res = minimize(
            guard(fun),
            [0.0, 0.0],
            bounds=Bounds([0, 0], [3, 3], keep_feasible=True),
            constraints=LinearConstraint([[1, 1]], -np.inf, 2),
        )
    _solved(res, fun, [0.5, 1.5], lambda x: x.sum() - 2)


def test_keep_feasible_constraint(minimize):
    """The objective exists only on a disc that is marked keep_feasible."""
    c = np.array([4.0, 8.0])

    def fun(x):
        return -c @ x - np.sqrt(1 - x @ x)

    def jac(x):
        return -c + x / np.sqrt(max(1 - x @ x, 1e-30))

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    with _only_where(lambda x: x @ x <= 1) as guard:
        res = minimize(guard(fun), [0.1, -0.3], jac=jac, constraints=disc)
    _solved(res, fun, c / 9, lambda x: x @ x - 1)


def test_start_of_any_type(minimize):
    """A list, a tuple, an integer array and a float32 array all serve as x0."""

    def fun(x):
        return np.exp(x[0]) + 3 * np.exp(x[1])

    best = np.array([1, 1]) + np.log(3) * np.array([0.5, -0.5])
    for x0 in ([3, 1], (3, 1), np.array([3, 1]), np.array([3, 1], dtype=np.float32)):
        res = minimize(fun, x0, constraints=_eq(lambda x: x[0] + x[1] - 2))
        _solved(res, fun, best, lambda x: abs(x.sum() - 2))


def test_functions_overwrite_x(minimize):
    """The objective and the constraint overwrite their argument; x0 is left alone."""

    def fun(x):
        x -= [3.0, 4.0]
        return x @ x

    def room(x):
        x *= x
        return 4 - x.sum()

    x0 = np.array([0.5, -0.5])
    res = minimize(fun, x0, constraints=_ineq(room))
    assert np.array_equal(x0, [0.5, -0.5]), "x0 was changed"
    _solved(res, fun, [1.2, 1.6], lambda x: x @ x - 4)


def test_sparse_and_dense_jacobians(minimize):
    """A sparse linear constraint beside a dense nonlinear one."""
    target = 2 + np.sin(np.arange(20.0))
    ties = sparse.csr_array(np.kron(np.eye(10), [1.0, -1.0]))
    tied = np.repeat(target.reshape(10, 2).mean(axis=1), 2)

    def fun(x):
        return np.sum((x - target) ** 2)

    res = minimize(
        fun,
        np.zeros(20),
        constraints=[
            LinearConstraint(ties, 0, 0),
            NonlinearConstraint(lambda x: x @ x, -np.inf, 9, jac=lambda x: 2 * x[None, :]),
        ],
    )
    _solved(
        res, fun, 3 * tied / np.linalg.norm(tied), lambda x: np.append(abs(ties @ x), x @ x / 9 - 1)
    )


def test_large_sparse(minimize):
    """4000 variables, 2000 sparse constraints, in less memory than one n-by-n matrix."""
    m, n = 2000, 4000
    angle, radius = np.arange(m), 2 + np.cos(3.0 * np.arange(m)) / 2
    best = np.column_stack([np.cos(angle), np.sin(angle)]).ravel()
    target = best * np.repeat(radius, 2)

    def check_memory():
        peak = tracemalloc.get_traced_memory()[1]
        assert peak < 8 * n * n, f"allocated at least {peak / 1e6:.0f} MB"

    def fun(x):
        return np.sum((x - target) ** 2)

    def squares(x):
        check_memory()  # ends a dense run early
        return x[::2] ** 2 + x[1::2] ** 2

    def squares_jac(x):
        check_memory()
        return sparse.csr_array((2 * x, np.arange(n), np.arange(0, n + 1, 2)), shape=(m, n))

    discs = NonlinearConstraint(squares, -np.inf, 1, jac=squares_jac)
    tracemalloc.start()
    try:
        res = minimize(fun, np.full(n, 0.1), jac=lambda x: 2 * (x - target), constraints=discs)
        check_memory()
    finally:
        tracemalloc.stop()
    _solved(res, fun, best, lambda x: squares(x) - 1)


def test_predictive_control(minimize):
    """Brake a cart over 30 steps, with states as variables and the force saturated."""
    steps, dt, start = 30, 0.2, np.array([8.0, 3.0])
    weight = np.concatenate([np.full(steps, 2.0), np.ones(steps), np.full(steps, 0.5)])

    def rollout(u):
        v = start[1] + dt * np.cumsum(u)
        return np.concatenate([start[0] + dt * np.cumsum(v), v, u])

    def defects(z):
        p, v, u = z.reshape(3, steps)
        return np.concatenate(
            [np.diff(p, prepend=start[0]) - dt * v, np.diff(v, prepend=start[1]) - dt * u]
        )

    def fun(z):
        return np.sum((weight * z) ** 2)

    # Without the states this is bounded linear least squares in the force.
    drift = rollout(np.zeros(steps))
    response = np.column_stack([rollout(e) - drift for e in np.eye(steps)])
    force = lsq_linear(
        weight[:, None] * response,
        -weight * drift,
        bounds=(-4, 4),
        method="bvls",
        tol=1e-14,
        max_iter=1000,
    ).x
    res = minimize(
        fun,
        np.zeros(3 * steps),
        constraints=_eq(defects),
        bounds=[(None, None)] * (2 * steps) + [(-4, 4)] * steps,
    )
    _solved(
        res,
        fun,
        rollout(force),
        lambda z: np.append(abs(defects(z)), abs(z[-steps:]) - 4),
        x_tol=3e-2,
    )


def test_infeasible(minimize):
    """A disc and a half-plane that do not meet: success must be False."""
    res = minimize(
        lambda x: (x[0] - 1) ** 2 + x[1] ** 2,
        [0.0, 0.5],
        constraints=[_ineq(lambda x: 1 - x @ x), _ineq(lambda x: x.sum() - 1.5)],
    )
    assert (res.success, res.status) == (False, 4)


def test_unbounded(minimize):
    """A linear objective that falls without limit along a strip: success must be False."""
    res = minimize(
        lambda x: -2 * x[0] - x[1],
        [1.0, 1.0],
        bounds=[(0, None)] * 2,
        constraints=LinearConstraint([[1, -1]], -1, 1),
    )
    assert (res.success, res.status) == (False, 10)


def test_callback_stops_the_run(minimize):
    """A callback gets the whole x and its value, and StopIteration ends the run."""
    seen = []

    def fun(x):
        return np.cosh(x[0] - 2) + (x[1] - x[0] ** 2) ** 2 + x[2] * x[1]

    def callback(intermediate_result):
        seen.append((np.array(intermediate_result.x), intermediate_result.fun))
        raise StopIteration

    res = minimize(
        fun,
        [-1.0, 2.0, 0.5],
        bounds=[(-3, 3), (-3, 3), (0.5, 0.5)],
        constraints=_ineq(lambda x: 6 - x @ x),
        callback=callback,
    )
    assert len(seen) == 1, f"the callback ran {len(seen)} times"
    x, value = seen[0]
    assert x.shape == (3,), f"the callback got x of shape {x.shape}"
    assert np.isclose(value, fun(x)), "the callback's value is not the value at its x"
    assert not res.success, "claimed success after being stopped"
    assert np.allclose(res.x, x), "res.x is not the point where the run was stopped"


def test_multipliers(minimize):
    """The multipliers come back in `multipliers` or `v`, in any order and sign."""

    def fun(x):
        return x @ x

    res = minimize(
        fun,
        [0.0, 0.0, 0.0],
        constraints=[
            _eq(lambda x: x.sum() - 6),
            _ineq(lambda x: x[0] - 4),
            _ineq(lambda x: 9 - x[1]),
        ],
    )
    _solved(res, fun, [4, 1, 1], lambda x: [abs(x.sum() - 6), 4 - x[0]])
    found = getattr(res, "multipliers", getattr(res, "v", None))
    assert found is not None, "the result holds no multipliers"
    sizes = np.abs(np.hstack([np.ravel(part) for part in found]))
    sizes = np.sort(sizes[sizes > 1e-3])
    assert sizes.shape == (2,) and np.allclose(sizes, [2, 6], rtol=1e-3), f"got {sizes}"
