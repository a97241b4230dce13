import numpy as np
import pytest
from scipy import sparse

from scipy_penalty._problem.derivatives.sparsity import Colouring, detect_pattern


def random_pattern(rows, columns, per_row, seed):
    places = np.random.default_rng(seed).integers(0, columns, (rows, per_row))
    return sparse.csr_array(
        (np.ones(places.size), (np.repeat(np.arange(rows), per_row), places.ravel())),
        shape=(rows, columns),
    )


@pytest.mark.parametrize("seed", range(4))
def test_detection_finds_every_entry_in_few_probes(seed):
    pattern, probes = random_pattern(700, 3000, 4, seed), []

    def changed(moved):
        probes.append(moved)
        return pattern @ moved > 0

    found, dense_rows = detect_pattern(changed, pattern.shape, widest=20)
    assert (found.multiply(pattern) != pattern).nnz == 0
    assert found.nnz <= 1.01 * pattern.nnz
    assert not dense_rows.size
    assert len(probes) < 500


def test_dense_rows_are_set_aside_or_end_the_search():
    pattern = sparse.vstack([sparse.eye_array(500), np.ones((2, 500))]).tocsr()
    found, dense_rows = detect_pattern(lambda moved: pattern @ moved > 0, pattern.shape, 20, 2)
    assert (found.nnz, dense_rows.tolist()) == (500, [500, 501])
    assert detect_pattern(lambda moved: pattern @ moved > 0, pattern.shape, 20, 1) is None


def test_a_colouring_recovers_the_matrix():
    matrix = random_pattern(300, 400, 3, 0)
    matrix.data = np.arange(1.0, matrix.nnz + 1)
    colouring = Colouring(matrix)
    products = np.array([matrix @ (colouring.colours == c) for c in range(colouring.count)])
    assert (colouring.matrix(colouring.entries(products)) != matrix).nnz == 0
    assert colouring.count < 15
