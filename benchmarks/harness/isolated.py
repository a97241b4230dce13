"""Run one job in a process of its own, so that a crash or a time-out costs only that job."""

import multiprocessing
import os
import warnings

# One thread for every solver. These must be set before NumPy is imported.
for _variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS":
    os.environ.setdefault(_variable, "1")
os.environ.setdefault("RUST_LOG", "off")


def _work(pipe, job, args):
    warnings.simplefilter("ignore")
    for stream in 1, 2:  # some solvers print from compiled code
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        pipe.send(job(*args))
    except Exception as error:
        pipe.send({"error": f"{type(error).__name__}: {error}"[:200]})


def run_isolated(job, args, seconds):
    """Return ``job(*args)``, a dict, or a dict with only an "error". Needs ``fork``."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(theirs, job, args))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else {"error": "out of time"}
    except EOFError:
        return {"error": "crashed"}
    finally:
        process.kill()
        process.join()
        ours.close()
