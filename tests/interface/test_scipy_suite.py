"""SciPy's own tests of SLSQP and trust-constr, as installed, with their calls sent to us."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy

from tests.interface.examples import each_method

MODULES = ("test_slsqp", "test_minimize_constrained", "test_constraint_conversion", "test_optimize")
FEWEST_PASSES = 250  # for each method; well under what any supported SciPy holds

# Warnings are errors, except those that SciPy's own test code causes.
SETTINGS = """
[pytest]
pythonpath = '{plugins}'
junit_family = xunit1
filterwarnings =
    error
    ignore::pytest.PytestUnknownMarkWarning
    ignore:NumPy warning suppression:DeprecationWarning
    ignore:A derivative looks wrong.*(is 4.2531 where differences give 2.1265|is -4.2531)
"""

# Each of these demands a defect of SciPy's solver, or a detail of how it works inside.
EXCLUDED = {
    "test_gh20665_too_many_constraints": "wants an error for consistent equalities that we solve",
    "test_issue_18882": "wants failure on a feasible problem, which we solve",
    "test_warn_mixed_constraints": "wants SLSQP's warning that it converts mixed rows slowly",
    "test_warn_ignored_options": "wants SLSQP's warnings that it ignores what we honour",
    "TestNewToOldSLSQP.test_list_of_problems": (
        "wants SLSQP's own pick from a continuum of minima; TestTrustRegionConstr has its problems"
    ),
}
if np.lib.NumpyVersion(scipy.__version__) < "1.16.0":
    EXCLUDED["test_parameters_stay_within_bounds"] = "wants the warning that SLSQP left the bounds"


def run_scipys_tests(folder, plugin, modules):
    """Run some of SciPy's modules of tests under a plugin, and return the JUnit record of each."""
    (folder / "pytest.ini").write_text(SETTINGS.format(plugins=plugin.parent.as_posix()))
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-c", folder / "pytest.ini", "-p", plugin.stem,
         "-p", "no:cacheprovider", "--tb=short", "--junitxml", folder / "report.xml", "--pyargs",
         *(f"scipy.optimize.tests.{module}" for module in modules)],
        capture_output=True, text=True, check=False,
    )  # fmt: skip
    assert run.returncode in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED), (
        run.stdout + run.stderr
    )
    return list(ElementTree.parse(folder / "report.xml").iter("testcase"))


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    plugin = Path(__file__).with_name("scipy_redirect.py")
    return run_scipys_tests(tmp_path_factory.mktemp("scipy"), plugin, MODULES)


@each_method
def test_scipys_tests_pass(cases, method):
    passes, failures = 0, []
    for case in cases:
        name = f"{case.get('classname')}.{case.get('name')}"
        if method not in name or name.partition("[")[0].endswith(tuple(EXCLUDED)):
            continue
        reached_us = case.find("properties") is not None
        if (error := case.find("error")) is not None:
            failures.append(f"{name}\n{error.text}")
        elif reached_us and (failure := case.find("failure")) is not None:
            if "XPASS" not in failure.text:  # a known fault of SciPy's solver, which we lack
                failures.append(f"{name}\n{failure.text}")
        else:
            passes += reached_us and case.find("skipped") is None
    if failures:
        pytest.fail(f"{len(failures)} of SciPy's tests failed:\n\n" + "\n\n".join(failures), False)
    assert passes >= FEWEST_PASSES
