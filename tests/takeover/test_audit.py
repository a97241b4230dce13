"""The audit changes nothing, and tells the answers that stand from those that do not."""

import inspect
import warnings

import pytest
import scipy.optimize as so

from scipy_penalty import patch_scipy
from tests.takeover.examples import (
    BOWL,
    CONFLICT,
    DISC,
    LINE,
    NAMED,
    TINY,
    VALLEY,
    Model,
    needs_cobyqa,
)


def audited(**arguments):
    with patch_scipy(audit=True) as patch:
        result = so.minimize(**arguments)
    (call,) = patch.calls
    return result, call.ok, str(patch)


@pytest.mark.parametrize("method", NAMED)
def test_the_program_gets_scipys_answer_and_output(method, capsys):
    steps, alone = [], []
    given = BOWL | {"method": method, "options": {"disp": method == "SLSQP"}}
    result, ok, _ = audited(**given, callback=lambda *_: steps.append(1))
    printed = capsys.readouterr()
    theirs = so.minimize(**given, callback=lambda *_: alone.append(1))
    assert (result.x.tolist(), result.nfev, steps) == (theirs.x.tolist(), theirs.nfev, alone)
    assert ok and result.keys() == theirs.keys() and printed == capsys.readouterr()


@pytest.mark.parametrize("maxiter", [1, 100])
def test_the_model_is_left_at_scipys_point(maxiter):
    model = Model()
    result, *_ = audited(**model.problem(), options={"maxiter": maxiter})
    assert model.x.tolist() == result.x.tolist() and model.calls > result.nfev


@pytest.mark.parametrize(
    "problem",
    [
        TINY,
        {"fun": lambda x: 1e-12 * (x @ x), "x0": [2e4, 0], "constraints": LINE},
        {"fun": lambda x: 1e-3 + 1e-8 * (x @ x), "x0": [2, 0], "constraints": LINE},
        {
            "fun": lambda x: x[0] - x[1] ** 2,
            "x0": [0.5, 0],
            "constraints": DISC,
            "jac": "3-point",
        },
    ],
    ids=["tiny objective", "large variables", "constant term", "saddle"],
)
def test_a_success_that_we_improve_does_not_stand(problem):
    result, ok, report = audited(**problem)
    assert result.success and ok is False
    assert "1 false success" in report and f"SciPy's value {result.fun:.7g}; ours" in report


@needs_cobyqa
def test_an_infeasible_success_does_not_stand():
    faint = {"type": "eq", "fun": lambda x: 1e-9 * (x[0] + x[1] - 2)}
    result, ok, report = audited(fun=lambda x: x @ x, x0=[0, 0], method="COBYQA", constraints=faint)
    assert result.success and ok is False
    assert "infeasible point" in report and "violation 2.0e-09; ours 2" in report


@pytest.mark.parametrize("start", [[0, 0], [-1.2, 1], [1.001, 0.999]])
def test_what_is_left_of_a_minimum_of_zero_is_no_fault(start):
    result, ok, _ = audited(fun=so.rosen, x0=start, method="SLSQP", bounds=[(-2, 2)] * 2)
    assert result.fun > 0 and ok


@pytest.mark.parametrize("value", [1.0, 2e3])
def test_a_gain_in_the_sixth_digit_is_no_false_success(value):
    """SLSQP stops at once, short along a flat direction, as when it polishes a likelihood."""

    def fun(x):
        return value * (1 + (x[0] - 1) ** 2 + 6e-6 * (x[1] - 2) ** 2)

    given = {"method": "SLSQP", "bounds": [(0, 3)] * 2, "tol": 1e-6 * value**2}
    result, ok, report = audited(fun=fun, x0=[1, 1], **given)
    assert result.fun == pytest.approx(value * (1 + 6e-6), rel=1e-7)
    assert ok is not False and "0 false successes" in report


def test_a_failure_at_our_own_answer_is_not_called_avoidable():
    result, ok, report = audited(**BOWL | {"x0": [0.5**0.5] * 2, "constraints": [LINE] * 3})
    assert not result.success and "1 avoidable failure" in report
    result, ok, report = audited(**BOWL | {"x0": [1, 1], "constraints": [LINE] * 3})
    assert not result.success and ok is False
    assert "0 avoidable failures" in report and "at the point where we succeed" in report


def test_the_report_names_the_users_line_behind_a_library(tmp_path):
    library = {"__name__": "fitting", "so": so}
    source = "def fit(problem):\n    return so.minimize(**problem)"
    exec(compile(source, str(tmp_path / "site-packages" / "fitting.py"), "exec"), library)
    with patch_scipy(audit=True) as patch:
        library["fit"](BOWL)
        library["fit"](TINY)
        line = inspect.currentframe().f_lineno - 1
    assert [call.origin for call in patch.calls] == [f"{__file__}:{k}" for k in (line - 1, line)]
    heading = str(patch).splitlines()[1]
    assert "fitting.py:2  SLSQP, 1 call from " in heading and heading.endswith(f".py:{line}")


def test_failures_are_told_apart():
    def stop(xk, state):
        raise StopIteration

    assert "1 failed where we succeed" in audited(**BOWL | {"constraints": [LINE] * 3})[2]
    assert "1 failed, and so do we" in audited(**CONFLICT)[2]
    assert "1 stopped early" in audited(**VALLEY, method="trust-constr", callback=stop)[2]


@pytest.mark.parametrize("error", [RuntimeError, SystemExit])
def test_a_failure_inside_the_audit_breaks_nothing(error):
    model, allowed = Model(), so.minimize(**BOWL).nfev

    def licensed(x):
        if model.calls >= allowed:
            raise error("no licence")
        return model.run(x)

    result, ok, report = audited(**BOWL | {"fun": licensed})
    assert result.success and ok is None and f"{error.__name__}: no licence" in report


def test_the_programs_own_exception_propagates():
    with patch_scipy(audit=True) as patch, pytest.raises(KeyError):
        so.minimize(**BOWL | {"fun": lambda x: {}["lost"]})
    assert "1 raised an exception" in str(patch)


def test_the_audits_calls_leave_no_warning_and_no_record():
    calls = []

    def inner(x):
        calls.append(1)
        warnings.warn("slow", stacklevel=1)
        return so.minimize(**TINY).fun + (x[0] - 1) ** 2

    with patch_scipy(audit=True) as patch, pytest.warns(UserWarning) as caught:
        result = so.minimize(inner, [0], method="SLSQP", bounds=[(0, 2)])
    assert len(calls) > len(caught) == len(patch.calls) - 1 == result.nfev


def test_the_report_groups_calls_by_site_with_faults_first():
    with patch_scipy(audit=True) as patch:
        so.minimize(**BOWL)
        for scale, start in (1, 2), (1e-9, 1.5), (1e-9, 2):
            so.minimize(lambda x, s: s * (x @ x), [start, 2 - start], (scale,), constraints=LINE)
    lines = str(patch).splitlines()
    assert lines[0].endswith("4 constrained calls: 2 false successes, 0 avoidable failures.")
    assert lines[1].endswith("SLSQP, 3 calls") and lines[5].endswith("SLSQP, 1 call")
    assert lines[4].strip() == "as in call 3: SciPy's value 4e-09; ours 2e-09"
