"""The rules of docs/architecture.md that can be read off the source."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import scipy_penalty
from scipy_penalty._problem.evaluation.function import Function
from scipy_penalty._problem.points import differentiated
from scipy_penalty._problem.problem import Problem
from scipy_penalty._verdict.judge import Judge
from scipy_penalty._verdict.outcome import Ending, Outcome
from scipy_penalty._verdict.residuals import Tolerances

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


def test_only_one_folder_writes_what_is_known_of_the_functions():
    writers = files_with(r"known\.note_|known\.\w+ [-+*/|]?= ")
    assert writers and all(name.startswith("_problem/knowledge/") for name in writers)


def test_a_success_cannot_be_built_or_moved_without_the_judge():
    square = Function("fun", lambda x: x @ x, lambda x: 2 * x, size=1)
    problem = Problem(square, [], np.array([-np.inf]), np.array([np.inf]))
    minimum, other = (differentiated(problem, np.array([x])) for x in (0.0, 1.0))
    judge = Judge(problem, other, Tolerances())
    solved, stalled = (judge.verdict(s, np.zeros(0), "auglag") for s in (minimum, other))
    assert solved.success and not stalled.success
    for forge in (
        lambda: Outcome(Ending.SOLVED, minimum, np.zeros(0), "auglag"),
        lambda: replace(stalled, ending=Ending.SOLVED),
        lambda: replace(solved, sample=other),
    ):
        with pytest.raises(RuntimeError, match="Judge"):
            forge()
    assert files_with(r"_Solution\b") == {"_verdict/judge.py"}
