"""The sparse path, with each factoriser and each kind of derivative."""

import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from benchmarks.problems.large import controlled_pde, optimal_control
from scipy_penalty import minimize
from scipy_penalty._step.curvature.secants import RowCurvatures
from scipy_penalty._step.curvature.sources import PATIENCE

every_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])


def solve(model, method=None, jac="csr", hess="csr", **more):
    def formed(matrix, form):
        if form == "operator":
            return lambda *args: aslinearoperator(matrix.csr(*args))
        if form == "dense":
            return matrix.dense
        return lambda *args: matrix.csr(*args).asformat(form)

    row = {"jac": formed(model.J, jac)} if jac else {}
    if hess:
        row["hess"] = formed(model.Hc, hess)
        more["hess"] = formed(model.Hf, hess)
    return minimize(
        model.f, model.x0, jac=model.g, method=method, bounds=Bounds(model.lb, model.ub),
        constraints=NonlinearConstraint(model.c, model.cl, model.cu, **row), **more,
    )  # fmt: skip


@pytest.fixture(scope="module")
def control():
    """A model, and its solution by the dense path."""
    model = optimal_control(180)
    return model, solve(model, "auglag", options={"sparse_jacobian": False})


def assert_same(result, reference):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, reference.x, atol=1e-4)


@every_method
@pytest.mark.parametrize("has_qdldl", [True, False])
@pytest.mark.parametrize("hess", ["csr", "operator", None])
def test_sparse_and_dense_paths_agree(control, method, has_qdldl, hess, monkeypatch):
    if not has_qdldl:
        monkeypatch.setitem(sys.modules, "qdldl", None)
    result = solve(control[0], method, hess=hess)
    assert_same(result, control[1])
    assert result.nit < 25  # Newton's speed, also when the Hessian has to be differenced


@pytest.mark.parametrize("form", ["csc", "coo", "lil", "dok", "bsr", "dense"])
def test_any_format(control, form):
    assert_same(solve(control[0], jac=form, hess=form), control[1])


@every_method
def test_both_factorisers_agree_on_a_grid(method, monkeypatch):
    model = controlled_pde(800)
    with_qdldl = solve(model, method)
    monkeypatch.setitem(sys.modules, "qdldl", None)
    assert_same(solve(model, method), with_qdldl)


def peak_of(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@every_method
def test_a_dense_objective_hessian_and_a_dense_row_are_never_formed(method):
    n = 5000
    target = np.sin(np.arange(n))

    def run():
        return minimize(
            lambda x: np.sum((x - target) ** 2) + x.sum() ** 2 / n, np.zeros(n), method=method,
            jac=lambda x: 2 * (x - target) + 2 * x.sum() / n,
            constraints=LinearConstraint(np.ones(n), n, n),
        )  # fmt: skip

    result, peak = peak_of(run)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, target + 1 - target.mean(), atol=1e-5)
    assert peak < 8 * n * n / 8


def test_narrow_rows_and_a_separable_objective_need_no_probes(control):
    result = solve(control[0], hess=None)
    assert_same(result, control[1])
    assert result.njev <= result.nit + 3


@pytest.mark.parametrize("operator", [False, True])
def test_a_given_term_joins_the_learnt_ones(control, operator):
    model = control[0]
    result = minimize(
        model.f, model.x0, jac=model.g, bounds=Bounds(model.lb, model.ub),
        hess=lambda x: aslinearoperator(model.Hf.csr(x)) if operator else model.Hf.csr(x),
        constraints=NonlinearConstraint(model.c, model.cl, model.cu, jac=model.J.csr),
    )  # fmt: skip
    assert_same(result, control[1])
    assert result.nit < 25


def test_differences_take_over_where_secants_are_slow():
    """A beam's stiffness has a condition number of 1e9, which no limited memory can hold."""
    n = 300
    bend = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    target = np.sin(np.linspace(0, 3, n))
    result = minimize(
        lambda x: np.sum((bend @ (x - target)) ** 2), np.zeros(n),
        jac=lambda x: 2 * bend @ (bend @ (x - target)),
        constraints=LinearConstraint(sparse.eye_array(1, n), 0, 0),
    )  # fmt: skip
    assert result.success, result.message
    assert PATIENCE < result.nit < PATIENCE + 10
    np.testing.assert_allclose(result.x, target, atol=1e-3)


def test_each_rows_hessian_is_learnt_while_its_pattern_grows():
    rng, n = np.random.default_rng(0), 30
    parts = np.zeros((3, n, n))
    parts[0, :3, :3], parts[1, 2:6, 2:6], parts[2] = (rng.normal(size=(k, k)) for k in (3, 4, n))
    parts[0, 7, 7] = 1.0
    parts, rows = parts + parts.transpose(0, 2, 1), RowCurvatures(3, n)
    for step in range(6):
        move = rng.normal(size=n) * ((np.arange(n) != 7) | (step > 1))
        rows.update(move, sparse.coo_array(parts @ move))
    assert rows.is_wide.tolist() == [False, False, True]
    learnt = rows.matrix(np.array([1.0, 2.0, 3.0]), np.ones(n)).toarray()
    np.testing.assert_allclose(learnt, parts[0] + 2 * parts[1] + np.eye(n), atol=1e-9)


def test_a_jacobian_that_is_rewritten_in_place(control):
    model, reused = control[0], control[0].J.csr(control[0].x0)

    def jac(x):
        reused.data[:] = model.J.csr(x).data
        return reused

    rows = NonlinearConstraint(model.c, model.cl, model.cu, jac)
    bounds = Bounds(model.lb, model.ub)
    result = minimize(model.f, model.x0, jac=model.g, bounds=bounds, constraints=rows)
    assert_same(result, control[1])


def test_a_dense_column_keeps_newtons_speed():
    n = 3000
    target = 2 + np.cos(np.arange(n))
    rows = NonlinearConstraint(
        lambda z: z[:-1] * z[-1], -np.inf, 1,
        jac=lambda z: sparse.hstack([z[-1] * sparse.eye_array(n), z[:-1, None]]),
    )  # fmt: skip
    result = minimize(
        lambda z: np.sum((z[:-1] - target) ** 2) + n * (z[-1] - 1) ** 2, np.ones(n + 1),
        jac=lambda z: np.r_[2 * (z[:-1] - target), 2 * n * (z[-1] - 1)], constraints=rows,
    )  # fmt: skip
    assert result.success, result.message
    np.testing.assert_allclose(result.x[:-1], np.minimum(target, 1 / result.x[-1]), atol=1e-5)
    assert result.nit < 25
    assert result.njev < n / 4


@pytest.mark.parametrize("given", [True, False])
def test_a_banded_constraint_without_a_jacobian(given):
    n = 5001
    target = 1 + np.sin(np.arange(n)) / 2
    band = sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    rows = NonlinearConstraint(
        lambda x: x[:-1] ** 2 + x[1:] ** 2, -np.inf, 1,
        finite_diff_jac_sparsity=band if given else None,
    )  # fmt: skip
    result = minimize(
        lambda x: np.sum((x - target) ** 2),
        np.zeros(n),
        jac=lambda x: 2 * (x - target),
        constraints=rows,
    )
    assert result.success, result.message
    residual = 2 * (result.x - target) + 2 * result.x * (band.T @ result.v[0])
    assert np.abs(residual).max() < 1e-5
    assert result.constr_nfev[0] < n / 3


def test_an_entry_that_is_zero_at_the_start_is_found_later():
    n = 600
    rows = NonlinearConstraint(lambda x: x[::2] + np.maximum(x[1::2] - 1, 0) ** 2, -np.inf, 1)
    result = minimize(
        lambda x: np.sum((x - [1, 4] * (n // 2)) ** 2),
        np.zeros(n),
        jac=lambda x: 2 * (x - [1, 4] * (n // 2)),
        constraints=rows,
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [0, 2] * (n // 2), atol=1e-4)


@every_method
def test_a_pattern_that_changes_between_calls(method):
    n = 600
    target = np.tile([1.0, 4.0], n // 2)

    def jac(x):
        slopes = np.where(np.arange(n) % 2, 2 * np.maximum(x - 1, 0), 1.0)
        matrix = sparse.csr_array((slopes, np.arange(n), np.arange(0, n + 1, 2)))
        matrix.eliminate_zeros()
        return matrix

    rows = NonlinearConstraint(lambda x: x[::2] + np.maximum(x[1::2] - 1, 0) ** 2, -np.inf, 1, jac)
    result = minimize(
        lambda x: np.sum((x - target) ** 2), np.zeros(n), jac=lambda x: 2 * (x - target),
        hessp=lambda x, p: 2 * p, constraints=rows, method=method,
    )  # fmt: skip
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [0, 2] * (n // 2), atol=1e-4)


@every_method
def test_a_tall_problem(method):
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    polygon = LinearConstraint(np.c_[np.cos(angles), np.sin(angles)], ub=1)
    result, peak = peak_of(
        lambda: minimize(lambda x: -x @ [3, 4], [2.0, 0.0], constraints=polygon, method=method)
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(-5, abs=1e-5)
    assert peak < 1000 * angles.size


@pytest.mark.parametrize("given", [True, False])
def test_a_jacobian_that_cannot_fit_is_refused_with_its_size(given):
    n = 100_000
    jac = (lambda x: np.broadcast_to(1.0, (n, n))) if given else "2-point"
    rows = NonlinearConstraint(lambda x: x + x.sum(), 0, 1, jac)
    with pytest.raises(MemoryError, match=r"constraints\[0\].*100,000 by 100,000.*sparse"):
        minimize(lambda x: x @ x, np.ones(n), jac=lambda x: 2 * x, constraints=rows)
