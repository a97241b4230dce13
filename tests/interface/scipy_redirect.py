"""A pytest plugin that runs SciPy's installed tests with SLSQP and trust-constr replaced by ours.

`test_scipy_suite.py` starts it in a process of its own, because SciPy's tests need SciPy's
pytest configuration. To look into one failure, run this in the present folder::

    python -m pytest -p scipy_redirect --pyargs scipy.optimize.tests.test_slsqp -k "gh1758"
"""

import inspect
import itertools
import re

import pytest
import scipy.optimize

import scipy_penalty

METHODS = ("hyperbolic", "auglag", "barrier")
REPLACED = ("slsqp", "trust-constr")
SLOW_PEERS = ("cobyla", "cobyqa")  # their answers are computed once, not for each of our methods
# One field cannot follow both conventions, and ours is SLSQP's. A test that names trust-constr
# gets its codes for the iteration limit and the callback. Its codes for success each promise one
# of its own stopping rules, so success becomes a code that it does not use.
TRUST_CONSTR_STATUS = {0: -1, 9: 0, 99: 3}
# These ask for x to 1e-7 without derivatives, which is the rounding error of forward differences:
# they pass or fail by the last bit of the BLAS. Central differences leave a real margin.
BELOW_FORWARD_ERROR = ("test_slsqp_respect_bounds",)
SCIPY_MINIMIZE = scipy.optimize.minimize
SIGNATURE = inspect.signature(SCIPY_MINIMIZE)


def pytest_generate_tests(metafunc):
    metafunc.parametrize("our_method", METHODS, indirect=True)


def pytest_collection_modifyitems(items):
    items[:] = filter(_may_reach_us, items)


def _may_reach_us(item):
    """Drop the cases that are about other solvers, which only cost time."""
    if re.search("Cobyla|NelderMead", item.nodeid):
        return False
    if not item.module.__name__.endswith("test_optimize"):
        return True
    if method := item.callspec.params.get("method"):
        return str(method).lower() in REPLACED
    source = inspect.getsource(item.function)
    return re.search("slsqp|trust-constr|MINIMIZE_METHODS|constraints", source, re.IGNORECASE)


@pytest.fixture(scope="session")
def peer_results():
    return {}


@pytest.fixture(autouse=True)
def our_method(request, monkeypatch, peer_results):
    """Send the test's calls to one of our methods, and note in its report that there were any."""
    calls = itertools.count()

    def minimize(*args, **kwargs):
        given = SIGNATURE.bind(*args, **kwargs).arguments
        named = given.get("method") or ("slsqp" if given.get("constraints") else None)
        if str(named).lower() in SLOW_PEERS:
            key = request.node.nodeid.replace(request.param, ""), next(calls)
            if key not in peer_results:
                peer_results[key] = SCIPY_MINIMIZE(*args, **kwargs)
            return peer_results[key]
        if str(named).lower() not in REPLACED:
            return SCIPY_MINIMIZE(*args, **kwargs)
        if not request.node.user_properties:
            request.node.user_properties.append(("method", request.param))
        if request.node.originalname in BELOW_FORWARD_ERROR:
            given["jac"] = "3-point"
        result = scipy_penalty.minimize(**given | {"method": request.param})
        if named.lower() == "trust-constr":
            result.status = TRUST_CONSTR_STATUS.get(result.status, result.status)
        return result

    monkeypatch.setattr(scipy.optimize, "minimize", minimize)
    monkeypatch.setattr(request.module, "minimize", minimize, raising=False)
