"""The rules of docs/architecture.md that can be read off the source."""

import ast
import re
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import numpy as np
import pytest

import scipy_penalty
from scipy_penalty._problem.estimates import Estimates
from scipy_penalty._problem.evaluation.function import Function
from scipy_penalty._problem.points import differentiated
from scipy_penalty._problem.problem import Problem
from scipy_penalty._verdict.certificate import Certifier
from scipy_penalty._verdict.kkt import Tolerances
from scipy_penalty._verdict.outcome import Ending, Outcome

PACKAGE = Path(scipy_penalty.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")
}
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"


def files_with(pattern):
    return {path.as_posix() for path, text in SOURCES.items() if re.search(pattern, text)}


def test_imports_run_down_the_table_of_folders():
    rows = re.findall(r"^\| (`_.*?) \|", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    order = [name for row in rows for name in re.findall(r"`(\w+)", row)]
    upwards = []
    for path, text in SOURCES.items():
        own = path.parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.parts):
                other = (node.module or "__init__").split(".")[0]
                if order.index(other) < order.index(own):
                    upwards.append(f"{path} imports {other}")
    assert upwards == []


def test_estimates_are_replaced_and_never_changed():
    estimates = Estimates(np.ones(2), np.zeros(2), kinks={0: 1.0}, precision={"fun": 1e-6})
    with pytest.raises(FrozenInstanceError):
        estimates.is_central = True
    for array in estimates.typical, estimates.origin:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 2.0
    for mapping in estimates.kinks, estimates.precision:
        with pytest.raises(TypeError):
            mapping[1] = 1.0


def test_a_success_cannot_be_built_or_moved_without_the_certifier():
    square = Function("fun", lambda x: x @ x, lambda x: 2 * x, size=1)
    problem = Problem(square, [], np.array([-np.inf]), np.array([np.inf]))
    minimum, other = (differentiated(problem, np.array([x])) for x in (0.0, 1.0))
    certifier = Certifier(problem, other, Tolerances(), origin=other)
    solved, stalled = (
        certifier.judge(Outcome.without_multipliers(Ending.STALLED, sample, "auglag"))
        for sample in (minimum, other)
    )
    assert solved.success and not stalled.success
    for forge in (
        lambda: Outcome(Ending.SOLVED, minimum, np.zeros(0), "auglag"),
        lambda: replace(stalled, ending=Ending.SOLVED),
        lambda: replace(solved, sample=other),
    ):
        with pytest.raises(RuntimeError, match="Certifier"):
            forge()
    assert files_with(r"\b_[Ss]olution\(") == {"_verdict/certificate.py"}


def test_what_differs_between_versions_is_in_one_module():
    newer = r"sparse\.(\w*(eye|diags|block|random)_array|[vh]stack|bmat)|np\.vecdot|dsytrs"
    assert files_with(rf"{newer}|copy_context|Sobol\(|NumpyVersion") == {"_compat.py"}
    assert files_with(r"optimize import .*nnls|spmatrix|(csr|csc|coo)_matrix") == set()
