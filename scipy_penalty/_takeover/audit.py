"""Check an answer of SciPy's, without changing what the program sees."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.optimize import OptimizeResult

from .._verdict.outcome import Ending
from .._workers import recorded_warnings
from .dialects import TARGET_REACHED
from .records import Finding, Record
from .request import Request
from .standing import Standing, is_same_point


def audit(request: Request, answer: OptimizeResult, record: Record) -> None:
    """Fill in the record, and leave the model at SciPy's point. Only Ctrl-C gets out of here."""
    if _was_told_to_stop(request, answer):
        record.finding = Finding.STOPPED
        return
    try:
        with _unnoticed():
            try:
                judge = _judge_success if answer.success else _judge_failure
                record.finding = judge(request, answer, record)
            finally:
                request.visit(answer.x)
    except (Exception, SystemExit) as error:
        if record.finding is Finding.RAISED:
            record.finding, record.remark = Finding.UNCHECKED, brief(error)


def _was_told_to_stop(request: Request, answer: OptimizeResult) -> bool:
    status, dialect = answer.get("status"), request.dialect
    if "f_target" in request.options.keys() & dialect.options:
        target = request.options["f_target"]
        if status == TARGET_REACHED and answer.success and answer.fun <= target:
            return True
    return status == dialect.status(Ending.CALLBACK)


def _judge_success(request: Request, answer: OptimizeResult, record: Record) -> Finding:
    standing = Standing(request, answer.x)
    finding, check = standing.finding(), standing.check
    record.fun, record.maxcv = float(check.fun), float(check.maxcv)
    if standing.ours is not None:
        record.our_fun = standing.ours.fun
    if finding is Finding.UNCHECKED:
        record.remark = f"{check.message} But we do no better."
    return finding


def _judge_failure(request: Request, answer: OptimizeResult, record: Record) -> Finding:
    record.fun, record.remark = float(answer.fun), " ".join(str(answer.message).split())
    ours = request.solve(request.x0, request.dialect.translate(request.options, request.tol))
    if not ours.success:
        return Finding.UNSOLVED
    record.our_fun = ours.fun
    return Finding.MODEST if is_same_point(answer.x, ours.x, request.x0) else Finding.SOLVABLE


@contextmanager
def _unnoticed() -> Iterator[None]:
    """Drop the warnings of our own calls, and take back the global random numbers they draw."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with recorded_warnings(), np.errstate(all="ignore"):
            yield
    finally:
        if threading.active_count() == 1:  # another thread would get its numbers twice
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002


def brief(error: BaseException) -> str:
    """Return an exception as one line."""
    return f"{type(error).__name__}: {error}".splitlines()[0]
