import sys

import numpy as np
import pytest
from scipy import sparse

from scipy_penalty._kernels import kernels
from scipy_penalty._linalg.least_distance import least_distance
from scipy_penalty._linalg.sparse_kkt import SparseHessian, SparseKKT


@pytest.mark.parametrize("backend", ["dense", "qdldl", "superlu", "low rank"])
@pytest.mark.parametrize("rows", [0, 3, 40])
@pytest.mark.parametrize("shift", [-50.0, 10.0])
def test_solution_and_inertia(backend, rows, shift, monkeypatch):
    if backend == "superlu":
        monkeypatch.setitem(sys.modules, "qdldl", None)
    rng, n = np.random.default_rng(rows), 6
    vectors, signs = rng.normal(size=(2, n)), np.array([1.0, -1.0])
    H, J = vectors.T * signs @ vectors, rng.normal(size=(rows, n))
    primal, dual, rhs = (
        np.full(n, shift),
        10.0 ** rng.uniform(-4, 2, rows),
        rng.normal(size=n + rows),
    )
    kkt = kernels.DenseKKT() if backend == "dense" else SparseKKT()
    if backend == "dense":
        kkt.load(H, J)
    elif backend == "low rank":
        kkt.load(SparseHessian(sparse.csr_array((n, n)), vectors, signs), sparse.csr_array(J))
    else:
        kkt.load(SparseHessian(sparse.csr_array(H)), sparse.csr_array(J))
    whole = np.block([[H + np.diag(primal), J.T], [J, -np.diag(dual)]])
    assert kkt.factorise(primal, dual) == (np.sum(np.linalg.eigvalsh(whole) > 0) == n)
    np.testing.assert_allclose(whole @ kkt.solve(rhs), rhs, atol=1e-8)


@pytest.mark.parametrize("equalities", [0, 2, 9])
def test_least_distance_meets_the_kkt_conditions(equalities):
    rng = np.random.default_rng(1)
    factor, gradient = np.tril(rng.normal(size=(4, 4))) + 3 * np.eye(4), 9 * rng.normal(size=4)
    normals, values, give = rng.normal(size=(9, 4)), rng.normal(size=9), 0.1
    is_equality = np.arange(9) < equalities
    move, w = least_distance(factor, gradient, normals, values, give, equalities, soft=9)
    rows = values + normals @ move + give**2 * w
    np.testing.assert_allclose(gradient + factor @ factor.T @ move, w @ normals, atol=1e-8)
    np.testing.assert_allclose(np.where(is_equality, rows, np.minimum(rows, w)), 0, atol=1e-8)
