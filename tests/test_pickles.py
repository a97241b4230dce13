"""What users stored keeps opening. `first_release.pickle` was written by commit d2764ee."""

import pickle
import re
from pathlib import Path

import pytest
from scipy.optimize import LinearConstraint, rosen

import scipy_penalty
from scipy_penalty import minimize

LINE = LinearConstraint([1, 1], ub=1)
ON_LINE = 0.145607  # the least of Rosenbrock's function below that line


@pytest.fixture(params=["as stored", "stored again"])
def stored(request):
    pytest.importorskip("numpy._core", reason="NumPy reads the arrays of NumPy 2 from 1.26.1 on")
    found = pickle.loads(Path(__file__).with_name("first_release.pickle").read_bytes())
    return found if request.param == "as stored" else pickle.loads(pickle.dumps(found))


def test_a_stored_result_and_method_serve_a_new_solve(stored):
    old = stored["result"]
    new = minimize(
        rosen, old.x, method=stored["method"], constraints=LINE, options={"warm_start": old}
    )
    assert stored["report"].ok and new.success and new.method == "barrier"
    assert new.fun == pytest.approx(ON_LINE, abs=1e-5)


def test_stored_blocks_are_solved(stored):
    lines = LinearConstraint([[1, 1, 0, 0], [0, 0, 1, 1]], ub=1)
    result = minimize(stored["blocks"], [0, 0, 0, 0], constraints=lines)
    assert result.success and result.fun == pytest.approx(2 * ON_LINE, abs=1e-5)


def test_a_stored_semi_infinite_constraint_is_met(stored):
    result = minimize(rosen, [0, 0], constraints=stored["family"])
    assert result.success and result.fun == pytest.approx(ON_LINE, abs=1e-5)


def test_new_pickles_name_no_private_module(stored):
    methods = [scipy_penalty.auto, scipy_penalty.auglag, scipy_penalty.hyperbolic, stored["method"]]
    data = pickle.dumps([stored, methods])
    assert set(re.findall(rb"scipy_penalty[\w.]*", data)) == {b"scipy_penalty"}
    assert pickle.loads(data)[1] == methods
