"""The command line: run a program with SciPy's constrained calls taken over, or audited."""

import importlib.util
import itertools
import os
import sys
from typing import NoReturn

from ._launch.family import launch
from ._launch.program import run_module, run_script

COMMAND = "python -m scipy_penalty"
HELP = f"""\
usage: {COMMAND} [--audit | --trace] script.py [arguments]
       {COMMAND} [--audit | --trace] -m module [arguments]

Run a Python program, with no edit, and solve its constrained calls to SciPy
with scipy_penalty. Those are scipy.optimize.minimize with constraints and
SLSQP, trust-constr, COBYLA, COBYQA or no method; the first three with bounds
alone; fmin_slsqp; and fmin_cobyla. The program gets the status codes, fields
and callbacks of the method that it named. Other calls stay SciPy's.
The same holds in the Python processes that the program starts.

options:
  --audit     Give the program SciPy's own answers, and check each one. At exit,
              report on stderr the successes that do not stand and the failures
              that scipy_penalty would have solved.
  --trace     Read exact derivatives from the program's NumPy functions. It
              needs CasADi.
  -m module   Run a module, as in: {COMMAND} --audit -m pytest
  -h, --help  Show this message.

Everything after the script or module is its own. So is the exit code."""
USAGE_ERROR = 2  # the interpreter's exit code for one, and for a missing script


def main(words: list[str]) -> None:
    """Read our own options, which end at the script or module, and run that."""
    flags = list(itertools.takewhile(("--audit", "--trace").__contains__, words))
    audit, traces, words = "--audit" in flags, "--trace" in flags, words[len(flags) :]
    if audit and traces:
        _refuse("--trace cannot be used with --audit, which leaves the solving to SciPy")
    if traces and not _is_importable("casadi"):
        _refuse("--trace needs the extra `trace`; run `pip install casadi`")
    first, *rest = words or _refuse("give a script, or -m and a module; see --help")
    if first in ("-h", "--help"):
        print(HELP)
        return
    if first.startswith("-m"):
        name, *rest = [first[2:], *rest] if first[2:] else rest or _refuse("-m needs a module")
        run = run_module
        if not _is_importable(name):
            _refuse(f"no module named {name!r}")
    elif first.startswith("-"):
        _refuse(f"unknown option {first!r}; see --help")
    else:
        name, run = first, run_script
        if not os.access(name, os.R_OK):
            _refuse(f"cannot open {name!r}: no such file, or it is not readable")
    launch(audit, traces)
    run(name, rest)


def _is_importable(name: str) -> bool:
    """Look for the top package alone: finding a module inside would run it, before the patch."""
    package = name.partition(".")[0]
    return bool(package) and (package in sys.modules or bool(importlib.util.find_spec(package)))


def _refuse(reason: str) -> NoReturn:
    print(f"{COMMAND}: {reason}", file=sys.stderr)
    sys.exit(USAGE_ERROR)


if __name__ == "__main__":
    main(sys.argv[1:])
