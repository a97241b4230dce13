"""The audit changes nothing, and tells the answers that stand from those that do not."""

import warnings

import pytest
import scipy.optimize as so

from scipy_penalty import patch_scipy
from tests.takeover.examples import BOWL, CONFLICT, DISC, LINE, NAMED, TINY, VALLEY, Model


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


def test_an_infeasible_success_does_not_stand():
    faint = {"type": "eq", "fun": lambda x: 1e-9 * (x[0] + x[1] - 2)}
    result, ok, report = audited(fun=lambda x: x @ x, x0=[0, 0], method="COBYQA", constraints=faint)
    assert result.success and ok is False
    assert "infeasible point" in report and "violation 2.0e-09; ours 2" in report


@pytest.mark.parametrize("start", [[0, 0], [-1.2, 1], [1.001, 0.999]])
def test_what_is_left_of_a_minimum_of_zero_is_no_fault(start):
    result, ok, _ = audited(fun=so.rosen, x0=start, method="SLSQP", bounds=[(-2, 2)] * 2)
    assert result.fun > 0 and ok


def test_failures_are_told_apart():
    def stop(xk):
        raise StopIteration

    assert "1 failed where we succeed" in audited(**BOWL | {"constraints": [LINE] * 3})[2]
    assert "1 failed, and so do we" in audited(**CONFLICT)[2]
    assert "1 stopped early" in audited(**VALLEY, method="COBYQA", callback=stop)[2]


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
