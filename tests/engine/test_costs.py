"""A slightly larger model, or a good start, must not cost many times more."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint

from benchmarks.harness.peers import Posed
from benchmarks.problems.large import trapezoid_control
from benchmarks.problems.plain import hanging_chain, pendulum_swing
from scipy_penalty import minimize
from scipy_penalty._problem.derivatives.differences import DETECT_FROM
from scipy_penalty._step.curvature.quasi_newton import DenseQuasiNewton, LimitedMemory
from scipy_penalty._verdict.tangent import _sparse_factors


def purchases_and_sales(n):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, 3)) * 0.1
    risk, gain = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, n)), rng.uniform(0, 0.1, n)

    def cost_and_slope(z):
        weights = 1 / n + z[:n] - z[n:]
        slope = 4 * risk @ weights - gain
        return 2 * weights @ risk @ weights - gain @ weights, np.append(slope, -slope)

    rows = LinearConstraint([np.ones(2 * n), np.repeat([1, -1], n)], [-np.inf, 0], [0.3, 0])
    bounds = [(0, 1)] * n + [(0, 1 / n)] * n
    return minimize(cost_and_slope, np.zeros(2 * n), jac=True, bounds=bounds, constraints=rows)


@pytest.mark.parametrize("assets", [101, 151, 210, 800])
def test_a_dense_objective_takes_few_gradients_at_any_size(assets):
    result = purchases_and_sales(assets)
    assert result.success and result.njev < 100


def test_limited_memory_is_the_dense_update_until_its_basis_is_full():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(200, 200))
    hessian, memory, whole = root @ root.T / 200, LimitedMemory(200), DenseQuasiNewton(200)
    for move in rng.normal(size=(20, 200)):
        memory.learn(move, hessian @ move)
        whole._bfgs.update(move, hessian @ move)
    probe = rng.normal(size=200)
    assert_allclose(memory.hessian(None, None).dot(probe), whole.matrix @ probe, atol=1e-9)


def test_limited_memory_keeps_the_strongest_curvature_when_it_must_forget():
    rng, memory = np.random.default_rng(0), LimitedMemory(200)
    hessian = np.diag(np.append(1e3, rng.uniform(1, 2, 199)))
    for move in rng.normal(size=(100, 200)):
        memory.learn(move, hessian @ move)
    estimate = memory.hessian(None, None)
    assert len(estimate.vectors) < 50
    assert_allclose(estimate.dot(np.eye(200)[0])[0], 1e3, 0.5)


def test_the_pattern_of_a_mid_sized_model_is_detected():
    result = minimize(**pendulum_swing(60))
    assert result.success and result.constr_nfev[0] < 5 * result.x.size


def a_constraint_for_each_link(n):
    return [lambda x, k=k: 0.2 - np.diff(x[k : k + 4]) ** 2 for k in range(0, n - 3, 3)]


def blocks_of_dense_rows(n):
    rows = np.random.default_rng(0).normal(size=(200, 40))[:n].T
    return [lambda x, block=block: 1 - block @ x for block in np.split(rows, 10)]


def dense_beside_sparse(n):
    return [*blocks_of_dense_rows(n)[:2], lambda x: 0.5 - np.diff(x) ** 2]


def a_row_for_each_pair(n):
    first, second = np.triu_indices(n, 1)
    return [lambda x: 4 - x[first] + x[second]]


def solve_by_values(rows, n):
    target = np.random.default_rng(1).normal(size=n)
    constraints = [{"type": "ineq", "fun": each} for each in rows(n)]
    return minimize(lambda x: np.sum(np.cosh(x - target)), np.zeros(n), constraints=constraints)


@pytest.mark.parametrize(
    "rows",
    [a_constraint_for_each_link, blocks_of_dense_rows, dense_beside_sparse, a_row_for_each_pair],
)
def test_the_search_for_patterns_adds_few_calls_of_the_objective(rows):
    below, above = (solve_by_values(rows, n) for n in (DETECT_FROM - 1, DETECT_FROM))
    assert below.success and above.success
    assert above.nfev / above.njev < 1.5 * below.nfev / below.njev


def test_a_dense_constraint_leaves_the_others_their_pattern():
    result = solve_by_values(dense_beside_sparse, 200)
    assert result.success and 10 * result.constr_nfev[2] < 2 * result.constr_nfev[0]


def test_a_linear_objective_without_derivatives_has_its_rows_curvature_learnt():
    result = minimize(**hanging_chain(100), options={"maxfev": 20_000})
    assert result.success
    assert_allclose(result.fun, -0.3057352, 1e-6)


def test_a_sparse_tangent_space_takes_many_vectors_at_once():
    normals = sparse.csr_array([[0.6, 0.8, 0.0]])
    projector = _sparse_factors(normals, np.ones(1)).solve(np.eye(3), np.zeros((1, 3)))[0]
    assert_allclose(projector, np.eye(3) - normals.T @ normals, atol=1e-9)


def test_a_warm_start_need_not_measure_the_scales_again():
    def fun(x):
        return np.cosh(1e6 * x[0] - 2) + np.cosh(x[1] - 1) + 1e5 * x[0] * x[1] + 1e4

    row = {"type": "ineq", "fun": lambda x: 5 - x[1]}
    cold = minimize(fun, [1e-6, 0], constraints=row)
    without = {name: value for name, value in cold.items() if name != "scales"}
    warm, older = (
        minimize(fun, cold.x, constraints=row, options={"warm_start": each})
        for each in (cold, without)
    )
    assert warm.success and older.success and warm.nfev < older.nfev


def classifier(seed, noise):
    """A logistic fit to a bootstrap sample, with noise in its value."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(400, 4)) * [1, 10, 0.1, 100]
    labels = np.sign(data @ [1, 0.1, 5, 0.01] + rng.logistic(size=400))
    rows = (data * labels[:, None])[np.random.default_rng(seed).integers(0, 400, 400)]
    return {
        "fun": lambda b: np.logaddexp(0, -rows @ b).sum() * (1 + noise * np.sin(1e9 * b.sum())),
        "constraints": {"type": "ineq", "fun": lambda b: 0.5 - b[0] ** 2},
    }


@pytest.mark.parametrize("noise", [1e-7, 1e-5])
def test_a_warm_start_carries_the_noise(noise):
    first = minimize(**classifier(0, noise), x0=np.zeros(4))
    quiet = {name: value for name, value in first.items() if "noise" not in name}
    calls = np.zeros(3)
    for seed in range(1, 31):
        for k, earlier in enumerate((first, quiet, None)):
            call = classifier(seed, noise) | {"x0": first.x, "options": {"warm_start": earlier}}
            result = minimize(**call)
            calls[k] += result.nfev
            assert result.success
    assert calls[0] < 0.8 * min(calls[1:])


def test_carried_noise_is_not_reported_as_measured():
    first = minimize(**classifier(0, 1e-5), x0=np.zeros(4))
    cut = minimize(**classifier(1, 1e-5), x0=first.x, options={"warm_start": first, "maxiter": 1})
    assert first.noise and not cut.success and not cut.noise


def test_carried_noise_does_not_loosen_the_verdict():
    first, exact = (minimize(**classifier(0, noise), x0=np.zeros(4)) for noise in (1e-4, 0))
    again = minimize(**classifier(0, 0), x0=first.x, options={"warm_start": first})
    assert first.noise and again.success and not again.noise
    assert_allclose(again.fun, exact.fun, 1e-7)


def test_the_result_holds_the_curvature_that_the_certificate_measured():
    hessian, row = np.array([[4.0, 1], [1, 300]]), {"type": "ineq", "fun": lambda x: 9 - x[0]}
    result = minimize(lambda x: 1 + (x - 1) @ hessian @ (x - 1) / 2, [1, 1], constraints=row)
    assert result.success
    assert_allclose(result.hess, hessian, 1e-3)


def test_the_finishing_steps_do_not_spoil_an_answer_on_a_fine_mesh():
    result = minimize(**Posed(trapezoid_control(10_000), "hessians", True).arguments())
    assert result.success and result.nit < 25
    assert_allclose(result.fun, 3.78598, 1e-6)


def test_constraints_that_share_a_pattern_each_add_their_own_curvature():
    radii = np.repeat([1.0, 0.25], 50)
    target = np.random.default_rng(0).uniform(2, 9, (100, 2))

    def slacks(x, half):
        return (radii**2 - np.sum(x.reshape(-1, 2) ** 2, axis=1))[half]

    rows = [{"type": "ineq", "fun": slacks, "args": (half,)} for half in np.s_[:50, 50:]]
    result = minimize(
        lambda x: -target.ravel() @ x,
        np.zeros(200),
        jac=lambda x: -target.ravel(),
        constraints=rows,
    )
    assert result.success and result.nit < 25
    assert_allclose(result.fun, -radii @ np.linalg.norm(target, axis=1), 1e-6)
