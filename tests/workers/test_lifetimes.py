"""Processes end with their parent, a task may use its own cluster, and threads share warnings."""

import subprocess
import sys
import threading
import warnings

import distributed
import psutil
import pytest

from scipy_penalty import Block, BlockSum, minimize
from scipy_penalty._workers import recorded_warnings

BUSY = """
import os, signal, sys, time
from scipy_penalty import minimize
if sys.argv[1] == "plain":
    sys.modules["loky"] = None
def sleep(x):
    if x.any():
        os.write(1, b"%d\\n" % os.getpid())
        time.sleep(600)
    return 0.0
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    try:
        minimize(sleep, [0] * 9, method="auglag", options={"workers": 2})
    except KeyboardInterrupt:
        input()
"""


def has_ended(process):
    """Wait for a process; an orphan stays a zombie where nothing reaps it."""
    for _ in range(400):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        threading.Event().wait(0.05)
    process.kill()
    return False


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize(("pool", "number"), [("loky", 9), ("plain", 15), ("plain", 2)])
def test_busy_processes_end_when_the_parent_is_signalled(pool, number, tmp_path):
    (path := tmp_path / "busy.py").write_text(BUSY)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, path, pool], text=True, **pipes) as script:
        busy = [psutil.Process(int(script.stdout.readline())) for _ in range(2)]
        script.send_signal(number)
        assert list(map(has_ended, busy)) == [True, True]
        assert "Traceback" not in script.communicate("\n", timeout=60)[1]


def test_a_dask_task_can_use_the_only_thread_of_its_own_cluster():
    def solve(fun):
        demand = {"type": "eq", "fun": lambda x: x.sum() - 1}
        options = {"workers": distributed.get_client()}
        return minimize(fun, [0, 1], constraints=demand, options=options).x

    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", host="127.0.0.1",
        silence_logs=50, dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False},
    )  # fmt: skip
    with cluster, distributed.Client(cluster) as client:
        for fun in BlockSum(Block(lambda z: z @ z, [k]) for k in range(2)), lambda x: x @ x:
            assert client.submit(solve, fun).result(60) == pytest.approx([0.5, 0.5])


def test_recordings_that_overlap_keep_apart_and_leave_no_trace():
    before = list(warnings.filters), warnings.showwarning
    entered, released, logs = threading.Event(), threading.Event(), {}

    def outlast():
        with recorded_warnings() as logs["other"]:
            entered.set()
            released.wait(60)
            warnings.warn("other", stacklevel=1)

    thread = threading.Thread(target=outlast)
    with recorded_warnings() as logs["own"]:
        thread.start()
        entered.wait(60)
        warnings.warn("own", stacklevel=1)
    with pytest.raises(UserWarning):  # the suite's filter holds here, though the other records
        warnings.warn("unrecorded", stacklevel=1)
    released.set()
    thread.join()
    assert all(list(map(str, log)) == [name] for name, log in logs.items())
    assert (warnings.filters, warnings.showwarning) == before
