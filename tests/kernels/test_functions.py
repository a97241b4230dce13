"""The kernels that are plain functions."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from scipy_penalty import _kernels

from .pairs import agree, assert_alike, compiled, named, reference, spoilt

# Arguments: v is a vector, p a positive one, f a floor, m a square matrix; capitals are pairs.
SIGNATURES = {
    "largest": "v",
    "greatest": "v",
    "all_finite": "m",
    "dot": "vv",
    "clipped": "vfp",
    "outside": "vvp",
    "room": "vvfp",
    "predicted": "vmvs",
    "rescaled": "mvv",
    "scaled_rows": "vvvf",
    "row_maxima": "mv",
    "best_slack": "vvpfs",
    "joint_merit": "vPVps",
    "joint_slope": "vpvVp",
    "hyperbolas": "vvpp",
    "log_sum": "Ps",
    "gradient_change": "VMv",
}


def drawn(rng, kind, size, spoil=False):
    if kind.isupper():
        return tuple(drawn(rng, kind.lower(), size, spoil) for _ in range(2))
    if kind == "s":
        return rng.choice([0.0, 0.3, 1.0])
    if kind == "f":
        return rng.choice([0.0, -np.inf], size)
    array = rng.normal(size=(size, size) if kind == "m" else size)
    if spoil:
        array.flat[: rng.integers(2)] = np.nan
    return np.abs(array) if kind == "p" else array


def test_both_have_the_same_kernels():
    names = [name for name, kernel in vars(reference).items() if callable(kernel)]
    assert len(names) > len(SIGNATURES) and all(hasattr(compiled, name) for name in names)


@pytest.mark.parametrize("name", SIGNATURES)
@pytest.mark.parametrize("size", [0, 1, 7, 70])
def test_random_arguments(name, size):
    rng = np.random.default_rng(size)
    for trial in range(20):
        agree(named(name), *(drawn(rng, kind, size, trial > 9) for kind in SIGNATURES[name]))


@pytest.mark.parametrize("name", ["largest", "greatest", "all_finite"])
def test_extremes_of_integers_and_infinities(name):
    rng = np.random.default_rng(0)
    for _ in range(20):
        agree(named(name), spoilt(rng, rng.normal(size=5)))
    for dtype in int, np.float32, ">f8":
        entries = np.array([2, -7, 3], dtype=dtype)
        assert getattr(compiled, name)(entries) == getattr(reference, name)(entries)


@pytest.mark.parametrize("size", [0, 1, 2])
def test_store(size):
    vector = np.arange(2.0 * size)[::2]
    for given in 0.5, np.float64(2), 1, None, [1.0], vector, vector[None], vector.astype("f4"):
        tables = np.zeros((2, 2, 3))
        assert compiled.store(tables[0], 1, 1, size, given) == reference.store(
            tables[1], 1, 1, size, given
        )
        np.testing.assert_array_equal(*tables)
    for table, row, start in (tables[0], 2, 0), (tables[0], 0, 4 - size), (tables[0].T, 0, 0):
        with pytest.raises(ValueError, match="room|plain"):
            compiled.store(table, row, start, size, vector)


def test_sparse_matrices_and_filling():
    assert compiled.all_finite(sparse.eye_array(3, format="csr"))
    assert not compiled.all_finite(np.inf * sparse.eye_array(3, format="csr"))
    agree(named("filled"), 3, 0.5)
    assert agree(named("log_sum"), (np.array([0.0, 2.0]),) * 2, 0.5) == np.log(2)


@pytest.mark.parametrize("name", [name for name, kinds in SIGNATURES.items() if len(kinds) > 1])
def test_an_argument_of_another_size_is_refused(name):
    rng, kinds = np.random.default_rng(0), SIGNATURES[name]
    for odd in (place for place, kind in enumerate(kinds) if kind != "s"):
        arguments = [drawn(rng, kind, 4) for kind in kinds]
        wrong = drawn(rng, kinds[odd].lower(), 3)
        arguments[odd] = (arguments[odd][0], wrong) if kinds[odd].isupper() else wrong
        with pytest.raises(ValueError, match="shape"):
            getattr(compiled, name)(*arguments)


@pytest.mark.parametrize("count", [0, 1, 9])
def test_least_distance(count):
    rng = np.random.default_rng(count)
    for trial in range(30):
        factor, gradient = np.tril(rng.normal(size=(4, 4))) + 4 * np.eye(4), rng.normal(size=4)
        normals, values = rng.normal(size=(count, 4)), rng.normal(size=count)
        normals[-1:] = normals[:1]  # dependent rows
        if trial > 24 and count:
            values[0] = np.nan
        equalities = rng.integers(count + 1)
        agree(named("least_distance"), factor, gradient, normals, values, 0.1, equalities, count)
    with pytest.raises(ValueError, match="soft"):
        compiled.least_distance(factor, gradient, normals, values, 0.1, 0, count + 1)


@pytest.mark.parametrize("equalities", [0, 5])
def test_least_distance_from_a_guess(equalities):
    rng = np.random.default_rng(0)
    given = np.eye(80), 9 * rng.normal(size=80), rng.normal(size=(200, 80)), rng.random(200)
    cold = agree(named("least_distance"), *given, 0.1, equalities, 50)
    for guess in cold[1] != 0, rng.random(200) < 0.5:
        assert_alike(agree(named("least_distance"), *given, 0.1, equalities, 50, guess), cold)


def test_kernels_that_are_out_of_date_are_not_loaded(monkeypatch):
    monkeypatch.setattr(_kernels.compiled, "digest", lambda: compiled.DIGEST + 1)
    with pytest.raises(ImportError, match="changed"):
        _kernels.compiled.load()


def test_the_environment_chooses():
    assert (os.environ.get("SCIPY_PENALTY_KERNELS") != "numpy") == _kernels.IS_COMPILED
    program = "from scipy_penalty._kernels import IS_COMPILED; assert not IS_COMPILED"
    environment = os.environ | {"SCIPY_PENALTY_KERNELS": "numpy"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
