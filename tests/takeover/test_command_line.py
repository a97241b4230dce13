"""`python -m scipy_penalty` runs a program as `python` would."""

import multiprocessing
import os
import subprocess
import sys
import textwrap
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


@pytest.mark.parametrize("words", [("-m", "tools.mirror"), ("-m", "tools"), ("tools",)])
def test_so_do_a_module_a_package_and_a_folder(words, tmp_path):
    (tmp_path / "tools").mkdir()
    source = MIRROR.replace("__spec__", "__spec__.name").removesuffix("fail()\n")
    for name in "mirror.py", "__main__.py":
        (tmp_path / "tools" / name).write_text(source)
    alone = python(tmp_path, *words)
    assert python(tmp_path, *US, *words) == alone and alone[1].endswith("fail\n")


def test_numpy_is_not_imported_before_the_program_does(tmp_path):
    source = "import sys\nprint('numpy' in sys.modules)\n" + SOLVE + "print(x)"
    (tmp_path / "late.py").write_text(source)
    assert python(tmp_path, *US, "late.py") == (0, "False\n[1. 1.]\n", "")


def test_a_program_may_import_us_before_scipy(tmp_path):
    first = "import scipy_penalty._workers\nfrom scipy_penalty import minimize\n"
    (tmp_path / "both.py").write_text(first + SOLVE + "print(x)")
    assert python(tmp_path, *US, "both.py") == (0, "[1. 1.]\n", "")


POOLS = {
    start: f"multiprocessing.get_context({start!r}).Pool(1)"
    for start in multiprocessing.get_all_start_methods()
} | {"loky": "__import__('loky').ProcessPoolExecutor(1)"}


@pytest.mark.parametrize("pool", POOLS.values(), ids=POOLS)
def test_child_processes_are_taken_over_and_audited(pool, tmp_path):
    (tmp_path / "jobs.py").write_text(
        f"import multiprocessing\ndef job(_):\n{textwrap.indent(SOLVE, '    ')}    return x\n"
        f"if __name__ == '__main__':\n    with {pool} as pool:\n"
        "        print(*pool.map(job, [0, 1]))"
    )
    assert python(tmp_path, *US, "jobs.py") == (0, "[1. 1.] [1. 1.]\n", "")
    _, printed, report = python(tmp_path, *US, "--audit", "jobs.py")
    assert printed == "[2. 0.] [2. 0.]\n"
    assert (
        "2 constrained calls: 2 false successes" in report
        and "jobs.py:5  SLSQP, 2 calls\n" in report
    )


def test_a_child_keeps_its_own_sitecustomize_and_path(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("MARK = 'own'")
    child = "import sys, sitecustomize; print(sitecustomize.MARK, sys.path)"
    (tmp_path / "parent.py").write_text(
        "import os, subprocess, sys\nos.environ['PYTHONPATH'] += os.pathsep + os.getcwd()\n"
        f"subprocess.run([sys.executable, '-c', {child!r}])"
    )
    alone = python(tmp_path, "parent.py")
    assert python(tmp_path, *US, "parent.py") == alone and alone[1].startswith("own")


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
