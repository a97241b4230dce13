"""SciPy's own tests of `least_squares` and `curve_fit`, as installed, run on ours."""

from pathlib import Path

import pytest

from scipy_penalty._compat import has_scipy
from tests.interface.test_scipy_suite import run_scipys_tests

FEWEST_PASSES = 130
REFUSAL = "wants an error for a Jacobian, a size or a setting that only SciPy's algorithm refuses"
EXCLUDED = {
    **dict.fromkeys(
        ("test_exact_tr_solver", "test_wrong_parameters", "test_linear_operator",
         "test_x_scale_jac_scale", "TestLM.test_rosenbrock_cropped", "test_m_less_n_not_supported",
         "test_sparse_not_supported", "test_LinearOperator_not_supported",
         "test_small_tolerances_for_lm", "test_callback_with_lm_method"),
        REFUSAL,
    ),
    "test_options": "wants x = 0 exactly, where SciPy's first radius happens to land",
    "test_x_scale_options": "the same",
    "test_gh4555b": "wants seven digits of the covariance at the point where MINPACK stops short",
    "test_pcov": "wants inf for a parameter that the data determine, since another is idle",
    "test_incorrect_options_usage": "wants `options` to be unknown",
    "TestLM.test_full_result": "wants MINPACK's `njev` of None",
}  # fmt: skip


@pytest.mark.skipif(not has_scipy("1.16"), reason="older tests pin MINPACK's way of counting")
def test_scipys_tests_of_its_fits_pass(tmp_path):
    modules = "test_least_squares", "test_minpack"
    passes, failures = 0, []
    for case in run_scipys_tests(tmp_path, Path(__file__).with_name("fit_redirect.py"), modules):
        name = f"{case.get('classname')}.{case.get('name')}"
        if (
            name.partition("[")[0].endswith(tuple(EXCLUDED)) or name == ".test_basic"
        ):  # as `test_options`
            continue
        faults = [f"{name}\n{each.text}" for each in case if each.tag in ("error", "failure")]
        failures += faults
        passes += 0 if faults or case.find("skipped") is not None else 1
    assert not failures, "\n\n".join(failures)
    assert passes >= FEWEST_PASSES
