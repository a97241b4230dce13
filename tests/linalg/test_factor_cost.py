"""The estimate of a factor's cost, the choice of a library, and the refusals."""

import multiprocessing
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import qdldl
import rslab
from scipy import sparse
from scipy.optimize import LinearConstraint

from benchmarks.problems.large import controlled_pde, optimal_control
from scipy_penalty import minimize
from scipy_penalty._linalg import fill, ldl, machine, punctual
from scipy_penalty._linalg.libraries import Qdldl, SuperLU, Supernodal
from scipy_penalty._types import OutOfTime


def newton_matrix(jacobian):
    m, n = jacobian.shape
    blocks = [[sparse.eye_array(n), jacobian.T], [None, -1e-6 * sparse.eye_array(m)]]
    return sparse.csc_array(sparse.block_array(blocks))


def of_model(model):
    return newton_matrix(model.J.csr(model.x0 + 0.1))


def scattered_rows(n):
    """Five entries a row at random places, which no order keeps from filling in."""
    rng, m = np.random.default_rng(0), n // 2
    places = np.repeat(np.arange(m), 5), rng.integers(0, n, 5 * m)
    return sparse.csr_array((rng.normal(size=5 * m), places), shape=(m, n))


def solve_scattered(n, **options):
    return minimize(
        lambda x: x @ x, np.zeros(n), jac=lambda x: 2 * x, hess=lambda x: 2 * sparse.eye_array(n),
        constraints=LinearConstraint(scattered_rows(n), 1, 1), options=options,
    )  # fmt: skip


@pytest.fixture(params=[(), ("rslab",), ("rslab", "qdldl")], ids=["fast", "qdldl", "bare"])
def any_install(request, monkeypatch):
    for name in request.param:
        monkeypatch.setitem(sys.modules, name, None)


CHAIN, CUBE = of_model(optimal_control(9000, limit=0.2)), of_model(controlled_pde(5000, 3))


@pytest.mark.parametrize("upper", [CHAIN, CUBE, newton_matrix(scattered_rows(2000))])
def test_the_estimate_is_near_a_real_factor_and_the_band_above_it(upper):
    entries = qdldl.Solver(upper, upper=True).factors()[0].nnz + upper.shape[0]
    assert fill.minimum_degree_cost(upper).entries == pytest.approx(entries, rel=0.25)
    assert fill.Band(upper).cost.entries > 0.9 * entries


@pytest.mark.parametrize(("upper", "library"), [(CHAIN, Qdldl), (CUBE, Supernodal)])
def test_the_library_suits_the_pattern_and_agrees_with_superlu(upper, library):
    chosen, other, rhs = ldl.factoriser(), SuperLU(), np.sin(np.arange(upper.shape[0]))
    indefinite = upper.copy()
    indefinite.data[:1] = -1e6
    for matrix in indefinite, upper:
        assert chosen.factorise(matrix) == other.factorise(matrix) > 0
        np.testing.assert_allclose(chosen.solve(rhs), other.solve(rhs), rtol=1e-5, atol=1e-5)
    assert isinstance(chosen.library, library)
    assert chosen.factorise(upper * np.nan) == -1


def test_supernodes_keep_the_inertia_when_the_diagonal_spans_many_orders():
    upper, rng = of_model(controlled_pde(20_000)), np.random.default_rng(0)
    sizes = 10.0 ** np.r_[np.full(10_000, -4), rng.uniform(-9, 2, 10_000), np.full(10_000, -11)]
    upper.setdiag(np.sign(upper.diagonal()) * sizes)
    assert Supernodal(rslab, upper, lambda: np.inf).factorise(upper) == 20_000


@pytest.mark.parametrize("version", ["0.22.0", "1.7.0", "2.0.0"])
def test_an_rslab_of_another_version_is_passed_over(version, monkeypatch):
    monkeypatch.setitem(sys.modules, "rslab", SimpleNamespace(__version__=version))
    chosen = ldl.factoriser()
    assert chosen.factorise(CUBE) > 0 and isinstance(chosen.library, Qdldl)


def factorised_cube():
    return ldl.factoriser().factorise(CUBE)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_factorises_after_its_parent():
    positives = factorised_cube()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(factorised_cube).get(60) == positives


def test_qdldl_is_never_built_on_a_matrix_that_it_refuses():
    """Its constructor leaks all of its arrays when it raises."""
    built = []
    spy = SimpleNamespace(Solver=lambda *a, **k: built.append(qdldl.Solver(*a, **k)) or built[-1])
    library = Qdldl(spy)
    assert library.factorise(0 * CHAIN) == -1 and len(built) == 1
    assert library.factorise(CHAIN) == SuperLU().factorise(CHAIN) and len(built) == 1


def test_the_memory_of_supernodes_is_rslabs_own_plan():
    library = Supernodal(rslab, CUBE, lambda: np.inf)
    assert library.peak_bytes(library.cost) > 16 * library.cost.entries


def test_a_qdldl_that_hides_its_pivots_is_passed_over(monkeypatch):
    monkeypatch.setattr(qdldl, "Solver", object)
    assert solve_scattered(300).success


def test_a_factor_beyond_the_memory_is_refused_with_its_size(any_install, monkeypatch):
    monkeypatch.setattr(ldl, "memory", lambda: 1e7)
    with pytest.raises(MemoryError, match=r"factor of a 15,000 by 15,000 .* entries.* 0.01 GB"):
        solve_scattered(10_000)


def test_a_factor_beyond_the_time_is_refused_from_a_part_of_its_pattern(any_install):
    upper = newton_matrix(scattered_rows(200_000))
    with pytest.raises((OutOfTime, MemoryError), match=r"300,000 by 300,000 .* \S+e\+0[678] entr"):
        ldl.factoriser(lambda: 0.1).factorise(upper)  # the whole has 1.7e9 entries


def test_a_solve_that_cannot_afford_its_factor_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "rslab", None)
    monkeypatch.setattr(Qdldl, "speed", 1.0)
    result = solve_scattered(2000, maxtime=1000)
    assert result.status == 12
    assert "each factorisation takes" in result.message


def test_a_supernodal_factorisation_stops_at_the_deadline():
    with pytest.raises(OutOfTime, match="unfinished"):
        upper = newton_matrix(scattered_rows(10_000))
        Supernodal(rslab, upper, lambda: 0.0).factorise(upper)


def test_no_factorisation_begins_that_the_last_shows_to_be_too_long(monkeypatch):
    durations = []
    monkeypatch.setattr(punctual, "time", SimpleNamespace(perf_counter=lambda: sum(durations)))
    slow = SimpleNamespace(factorise=lambda *_: durations.append(3.0))
    kkt = punctual.Punctual(slow, lambda: 10 - sum(durations))
    with pytest.raises(OutOfTime, match="3 s, with 1 s left"):
        for _ in range(9):
            kkt.factorise(None, None)


def test_threads_follow_the_environment(monkeypatch):
    for name in machine.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert 1 <= machine.threads() <= machine.USUAL_THREADS
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    assert machine.threads() == 7
