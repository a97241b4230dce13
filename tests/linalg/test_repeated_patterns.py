"""Operations that remember a sparse pattern must notice when it changes."""

import numpy as np
from scipy import sparse

from scipy_penalty._linalg.repeated_sum import RepeatedSum
from scipy_penalty._linalg.restriction import Restriction


def matrices(rng):
    """Yield two matrices of each of several patterns, the last of which is empty."""
    for density in 0.3, 0.6, 0.0:
        is_stored = rng.uniform(size=(5, 6)) < density
        for _ in range(2):
            yield sparse.csr_array(is_stored * rng.normal(size=(5, 6)))


def test_repeated_sum():
    add = RepeatedSum()
    for terms in zip(*(matrices(np.random.default_rng(seed)) for seed in (0, 1)), strict=True):
        np.testing.assert_array_equal(add(list(terms)).toarray(), (terms[0] + terms[1]).toarray())


def test_restriction():
    rng, rows, columns = np.random.default_rng(0), np.array([3, 0, 3]), np.array([1, 2, 5])
    left, right = rng.normal(size=(2, 3))
    restrict = Restriction(rows, columns, left, right)
    for matrix in matrices(rng):
        expected = left[:, None] * matrix.toarray()[rows][:, columns] * right
        found, transposed = restrict.both_ways(matrix)
        np.testing.assert_allclose(found.toarray(), expected)
        np.testing.assert_allclose(transposed.toarray(), expected.T)
        np.testing.assert_allclose(restrict(matrix.toarray()), expected)
