"""Every form of `workers`: the same answer, data sent once, and failures that end cleanly."""

import importlib.util
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import numpy as np
import psutil
import pytest

from benchmarks.problems.decomposition import plants
from scipy_penalty import Block, BlockSum, minimize
from tests.blocks.examples import LINE, ROUTES

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def client():
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False}, silence_logs=50,
    )  # fmt: skip
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def executor():
    with ProcessPoolExecutor(2, mp_context=SPAWN) as executor:
        yield executor


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.fixture
def mapper(executor):
    return executor.map


@pytest.fixture
def workers(request):
    return request.param if request.param == 2 else request.getfixturevalue(request.param)


def each(*forms):
    return pytest.mark.parametrize("workers", forms, indirect=True)


def with_second(fun):
    return BlockSum([Block(lambda z: z @ z, [0]), Block(fun, [1])])


def assert_identical(result, serial):
    assert result.success
    for name in "x", "fun", "multipliers", "nit", "nfev", "njev", "constr_nfev":
        assert np.array_equal(result[name], serial[name]), name


@each(2, "executor", "mapper", "threads", "client")
@pytest.mark.parametrize("method", ROUTES)
def test_closures_give_the_serial_result_bit_for_bit(method, workers):
    result = minimize(**plants(3), method=method, options={"workers": workers})
    assert_identical(result, minimize(**plants(3), method=method))


@each(2, "executor", "client")
def test_a_plain_function_may_be_a_closure_too(workers):
    centre = np.array([1.0, 2.0])
    problem = {"fun": lambda x: (x - centre) @ (x - centre), "x0": [0, 0], "constraints": LINE}
    assert_identical(minimize(**problem, options={"workers": workers}), minimize(**problem))


@each(2, "executor", "client")
def test_the_data_of_a_block_is_unpacked_once_a_process(workers, tmp_path):
    log = tmp_path / "arrivals"

    def arrive():
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return 1.0

    class Data:
        def __reduce__(self):
            return arrive, ()

    data = Data()
    total = with_second(lambda z: data * z @ z)  # only its unpickled form can be multiplied
    result = minimize(
        total, [3, 4], method="decomposition", constraints=LINE, options={"workers": workers}
    )
    arrivals = log.read_text().split()
    assert result.success
    assert result.nsweep > 4
    assert len(arrivals) == len(set(arrivals))
    assert str(os.getpid()) not in arrivals


def test_a_pool_is_not_sent_the_data_with_every_sweep(executor):
    sent = []

    def spying(fun, jobs):
        sent.append(len(multiprocessing.reduction.ForkingPickler.dumps(jobs)))
        return executor.map(fun, jobs)

    data = np.ones(100_000)
    total = with_second(lambda z: data[0] * z @ z)
    minimize(total, [3, 4], method="decomposition", constraints=LINE, options={"workers": spying})
    assert 1 <= sum(size > data.nbytes for size in sent) < len(sent) / 2


@each("threads", "executor", "client")
@pytest.mark.parametrize("method", ROUTES)
def test_an_exception_arrives_with_its_type_and_its_block(method, workers):
    total = with_second(lambda z: z @ z if z[0] > 3 else {}["lost"])
    with pytest.raises(KeyError, match="(?s)lost.*block 1 "):
        minimize(total, [3, 4], method=method, constraints=LINE, options={"workers": workers})


def test_an_exception_that_cannot_be_unpickled_breaks_no_pool(executor):
    class Odd(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{code}: {reason}")

    def failing(z):
        raise Odd(7, "no licence")

    with pytest.raises(RuntimeError, match="(?s)Odd: 7: no licence.*block 1 "):
        minimize(with_second(failing), [3, 4], constraints=LINE, options={"workers": executor})
    assert executor.submit(abs, -1).result() == 1


@each("threads", "executor")
def test_blocks_run_under_the_floating_point_settings_of_the_caller(workers):
    total = with_second(lambda z: np.log(z[0] - 4))
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        minimize(total, [3, 4], constraints=LINE, options={"workers": workers})


def test_only_threads_can_share_what_does_not_pickle(executor, threads):
    lock = threading.Lock()
    total = with_second(lambda z: lock.locked() + z @ z)
    assert minimize(total, [3, 4], constraints=LINE, options={"workers": threads}).success
    with pytest.raises(TypeError, match="cannot be sent to `workers`"):
        minimize(total, [3, 4], constraints=LINE, options={"workers": 2})


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_without_the_extra_only_closures_are_refused(monkeypatch, executor):
    find_spec, hidden = importlib.util.find_spec, ("loky", "cloudpickle")
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *rest: None if name in hidden else find_spec(name, *rest),
    )
    total = BlockSum([Block(np.cosh, [0]), Block(np.cosh, [1])])
    assert minimize(total, [3, 4], constraints=LINE, options={"workers": 2}).success
    with pytest.raises(TypeError, match=r'pip install "\.\[parallel\]"'):
        minimize(with_second(np.cosh), [3, 4], constraints=LINE, options={"workers": executor})


def test_a_crashed_process_is_an_error():
    total = with_second(lambda z: z @ z if z[0] > 3 else os._exit(1))
    with pytest.raises(RuntimeError, match="A process of `workers` died"):
        minimize(total, [3, 4], method="decomposition", constraints=LINE, options={"workers": 2})


def test_a_lost_dask_worker_changes_nothing(client, tmp_path):
    marker, caller = tmp_path / "killed", os.getpid()

    def fatal_once(z):
        if z[0] < 0.3 and os.getpid() != caller and not marker.exists():
            marker.touch()
            os._exit(1)
        return z @ z

    problem = {
        "fun": with_second(fatal_once),
        "x0": [3, 4],
        "constraints": LINE,
        "method": "decomposition",
    }
    result = minimize(**problem, options={"workers": client})
    assert marker.exists()
    assert_identical(result, minimize(**problem))
    client.wait_for_workers(2, timeout=60)


SLEEPER = """
import os, signal, time
from scipy_penalty import Block, BlockSum, minimize
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
def sleep(z):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)
total = BlockSum([Block(sleep, [0]), Block(sleep, [1])])
try:
    minimize(total, [0, 0], method="auto", options={"workers": 2})
except KeyboardInterrupt:
    print("interrupted", flush=True)
    input()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_leaves_no_process_behind():
    """The script stays alive after the interrupt, as a notebook's kernel does."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SLEEPER], **pipes) as script:
        busy = [psutil.Process(int(script.stdout.readline())) for _ in range(2)]
        script.send_signal(signal.SIGINT)
        assert script.stdout.readline() == "interrupted\n"
        deadline = time.monotonic() + 10
        while any(process.is_running() for process in busy) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not any(process.is_running() for process in busy)
        script.communicate("\n", timeout=60)
