"""One patch for a program and all the processes that it starts.

A forked child inherits the patch. A new interpreter finds `startup/sitecustomize.py` on its
``PYTHONPATH``, which calls `join`. In an audit, each child appends its records to one file as it
goes, since a pool ends its workers without running their exit handlers.
"""

import atexit
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from .._takeover.patch import Patch
from .._takeover.records import Finding, Record, report
from .import_hook import after_import

VARIABLE = "SCIPY_PENALTY_LAUNCH"  # `startup/sitecustomize.py` reads it too
STARTUP = os.path.join(os.path.dirname(os.path.abspath(__file__)), "startup")


def launch(is_audit: bool, traces: bool) -> None:
    """Patch this process and its future children, once they import `scipy.optimize`."""
    settings: dict[str, Any] = {"prefix": sys.prefix, "parent": os.getpid(), "audit": None}
    settings["trace"] = traces
    if is_audit:
        handle, settings["audit"] = tempfile.mkstemp(".jsonl", "scipy-penalty-")
        os.close(handle)
    patch = join(settings)
    if is_audit:  # before the program's own exit handlers are registered, so it runs after them
        atexit.register(patch.print_report)
    os.environ[VARIABLE] = json.dumps(settings)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [STARTUP, os.getenv("PYTHONPATH")]))


def join(settings: dict[str, Any]) -> "_FamilyPatch":
    """Patch this process as `launch` has asked."""
    patch = _FamilyPatch(settings["audit"], settings["parent"], settings["trace"])
    after_import("scipy.optimize", patch._apply)
    return patch


class _FamilyPatch(Patch):
    def __init__(self, audit_file: str | None, parent: int, traces: bool) -> None:
        super().__init__(audit_file is not None, traces)
        self._file, self._parent = audit_file, parent

    @contextmanager
    def _recording(self, record: Record) -> Iterator[Record]:
        self.calls.append(record)
        try:
            yield record
        finally:
            self._send_to_parent(record)

    def _send_to_parent(self, record: Record) -> None:
        if self._file is None or os.getpid() == self._parent:
            return
        with suppress(OSError):  # the file is gone if this process has outlived the program
            handle = os.open(self._file, os.O_WRONLY | os.O_APPEND)
            with open(handle, "wb", buffering=0) as stream:  # one write, so lines do not mix
                stream.write(json.dumps(asdict(record)).encode() + b"\n")

    def print_report(self) -> None:
        if self._file is None or os.getpid() != self._parent:  # a forked child has the handler too
            return
        records = list(self.calls)
        with suppress(OSError):
            with open(self._file) as lines:
                found = [json.loads(line) for line in lines if line.endswith("\n")]
            records += [Record(**each | {"finding": Finding(each["finding"])}) for each in found]
            os.remove(self._file)
        print(report(records, is_audit=True), file=sys.__stderr__)
