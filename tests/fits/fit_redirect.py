"""A pytest plugin that runs SciPy's installed tests of its fits with ours in their place.

To look into one failure, run this in the present folder::

    python -m pytest -p fit_redirect --pyargs scipy.optimize.tests.test_least_squares -k "test_nfev"
"""

import pytest

import scipy_penalty


def pytest_collection_modifyitems(items):
    items[:] = [
        item
        for item in items
        if "TestCurveFit" in item.nodeid or "minpack" not in item.module.__name__
    ]


@pytest.fixture(autouse=True)
def our_fits(request, monkeypatch):
    for name in "least_squares", "curve_fit":
        monkeypatch.setattr(request.module, name, getattr(scipy_penalty, name), raising=False)
