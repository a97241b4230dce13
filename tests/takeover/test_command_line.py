"""`python -m scipy_penalty` runs a program as `python` would."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import scipy_penalty
from scipy_penalty.__main__ import main

SOLVE = """\
from scipy.optimize import minimize
line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
x = minimize(lambda x: 1e-9 * x @ x, [2, 0], method="SLSQP", constraints=line).x.round(3)
"""
MIRROR = """\
import atexit, sys
atexit.register(lambda: print(sys.modules["__main__"].fail.__name__))
print(sys.argv, __name__, __file__, sys.path[:2], __spec__, __package__)
def fail():
    raise KeyError("lost")
fail()
"""
US = "-m", "scipy_penalty"


def python(folder, *words):
    found = str(Path(scipy_penalty.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, *words], cwd=folder, env=os.environ | {"PYTHONPATH": found},
        capture_output=True, text=True, timeout=120, check=False,
    )  # fmt: skip
    return done.returncode, done.stdout, done.stderr


def test_a_script_sees_and_shows_what_it_would_alone(tmp_path):
    (tmp_path / "tools").mkdir()
    (tmp_path / "tools" / "mirror.py").write_text(MIRROR)
    words = os.path.join("tools", "mirror.py"), "--audit", "-m", "--help"
    alone = python(tmp_path, *words)
    assert python(tmp_path, *US, *words) == alone and "KeyError" in alone[2]


def test_an_audit_reports_at_exit_and_keeps_the_exit_code_and_random_numbers(tmp_path):
    script = SOLVE.replace("1e-9 *", "0 * random() + 1e-9 *") + "print(x, random())\nexit(7)"
    (tmp_path / "model.py").write_text("from random import random, seed; seed(1)\n" + script)
    code, printed, report = python(tmp_path, *US, "--audit", "model.py")
    assert (code, printed) == python(tmp_path, "model.py")[:2] and code == 7
    assert "\nmodel.py:4  SLSQP, 1 call\n" in report and "4e-09; ours 2e-09" in report


def test_pytest_runs_as_a_module(tmp_path):
    (tmp_path / "test_it.py").write_text(SOLVE + "def test_it():\n    assert list(x) == [1, 1]")
    code, printed, errors = python(tmp_path, *US, "-m", "pytest", "-q")
    assert (code, errors) == (0, "") and "1 passed" in printed


@pytest.mark.parametrize(
    "words", [[], ["--audit"], ["absent.py"], ["-m"], ["-m", "absent.part"], ["--adit", "a.py"]]
)
def test_a_mistake_gets_one_line(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words)
    assert capsys.readouterr().err.count("\n") == 1


def test_help_explains_the_options(capsys):
    main(["--help"])
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("--audit", "-m module", "fmin_slsqp"))
