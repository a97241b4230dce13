"""`workers` in a pool's process, with a worker that dies, and against the clock."""

import multiprocessing
import os
import time

import numpy as np
import pytest
from scipy.optimize import rosen

from scipy_penalty import Block, BlockSum, minimize

BALL = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def solved_with_workers():
    return minimize(rosen, np.zeros(3), constraints=BALL, options={"workers": 2}).fun


def test_a_daemonic_process_does_the_work_itself():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply_async(solved_with_workers).get(120)
    assert found == minimize(rosen, np.zeros(3), constraints=BALL).fun


def test_a_dead_worker_leaves_the_best_point_on_the_error():
    parent = os.getpid()

    def fun(x):
        return os._exit(3) if os.getpid() != parent and x[0] > 0.3 else rosen(x)

    with pytest.raises(RuntimeError, match="`workers` died") as raised:
        minimize(fun, np.zeros(3), constraints=BALL, options={"workers": 2})
    assert raised.value.result.fun <= rosen(np.zeros(3)) and raised.value.result.status == 98


@pytest.mark.parametrize("in_blocks", [False, True])
def test_no_queued_call_starts_after_maxtime(in_blocks, monkeypatch):
    calls = []

    def fun(x):
        calls.append(x)
        return rosen(x)

    for clock in "time", "perf_counter":
        monkeypatch.setattr(time, clock, lambda: float(len(calls)))  # a second a call
    total = BlockSum(Block(fun, range(k, k + 10)) for k in range(0, 50, 10)) if in_blocks else fun
    options = {"workers": lambda task, items: list(map(task, items)), "maxtime": 20}
    result = minimize(total, np.zeros(50), constraints=BALL, options=options)
    assert result.status == 12 and 20 <= len(calls) <= 22
    assert in_blocks or result.nfev == len(calls)
