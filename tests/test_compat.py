"""The stand-ins for what older versions lack, tested on whichever is installed."""

import sys

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import lapack

from scipy_penalty import _compat, minimize, patch_scipy
from scipy_penalty._nonnegative import lawson_hanson

DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


@pytest.mark.parametrize("size", [1, 2, 3, 8, 70])
def test_an_indefinite_system_is_solved_from_its_factors(size):
    rng = np.random.default_rng(size)
    matrix, rhs = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix = matrix + matrix.T - 1.99 * np.diag(matrix.diagonal())  # which asks for 2-by-2 pivots
    factors, pivots, _ = lapack.dsytrf(matrix, lower=1)
    assert size < 3 or (pivots < 0).any()
    assert_allclose(matrix @ _compat._symmetric_solver(factors, pivots)(rhs), rhs, atol=1e-10)


@pytest.mark.parametrize("wrong", [[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [1.0, -1.0, 2.0]])
def test_a_wrong_answer_of_nnls_is_replaced(wrong, monkeypatch):
    monkeypatch.setattr(scipy.optimize, "nnls", lambda *_, **__: (np.array(wrong), 0.0))
    weights, misfit = _compat.checked_nnls(np.eye(3), np.array([1.0, -1.0, 2.0]), 30)
    assert_allclose([*weights, misfit], [1, 0, 2, 1], atol=1e-12)


@pytest.mark.parametrize("solve", [_compat.checked_nnls, lawson_hanson])
def test_nonnegative_fits_with_dependent_columns_are_optimal(solve):
    rng = np.random.default_rng(0)
    for _ in range(200):
        matrix = rng.normal(size=(8, 5)) @ rng.normal(size=(5, 12))
        target = rng.normal(size=8)
        weights, misfit = solve(matrix, target, maxiter=200)
        slopes = (target - matrix @ weights) @ matrix
        assert weights.min() >= 0 and slopes.max() < 1e-8
        assert misfit == pytest.approx(np.linalg.norm(target - matrix @ weights))


def test_joined_blocks_are_sparse_arrays():
    joined = _compat.vstack([np.ones((1, 2)), _compat.identity(2)])
    assert isinstance(joined, sparse.csr_array) and joined.toarray().sum(axis=1).tolist() == [
        2,
        1,
        1,
    ]


def test_the_users_code_runs_under_the_callers_floating_point_settings():
    seen = set()

    def fun(x):
        seen.add(np.geterr()["over"])
        return x.sum()

    with np.errstate(over="raise"):
        assert minimize(fun, [0, 0], constraints=DISC, callback=fun).success
    assert seen == {"raise"}


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated lazily from 3.14")
def test_a_callback_may_be_annotated_with_a_name_that_was_never_imported():
    states = []

    def callback(intermediate_result: Unimported):  # noqa: F821
        states.append(intermediate_result.fun)

    given = {"fun": np.sum, "x0": [0, 0], "callback": callback}
    with patch_scipy():
        for solve in minimize, scipy.optimize.minimize:
            states.clear()
            assert solve(**given, constraints=DISC).nit == len(states) > 0
