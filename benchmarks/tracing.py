"""The option `trace` on plain NumPy models, and on a long Python loop beside IPOPT.

    python -m benchmarks.tracing [models | loop]

Our times include the tracing. IPOPT is given the graph that we traced, and is timed from there.
"""

import sys
import time
import tracemalloc
from functools import partial

import casadi
import numpy as np
import scipy.optimize

from scipy_penalty import minimize
from scipy_penalty._tracing.function import TracedFunction

from .problems.plain import MODELS, hanging_chain, pendulum_swing

traced = partial(minimize, options={"trace": True})
slsqp = partial(scipy.optimize.minimize, method="SLSQP", options={"maxiter": 3000})
LOOP_STEPS = 333, 3333  # for about 1,000 and 10,000 variables


def timed(solve, call):
    started = time.process_time()
    return solve(**call), time.process_time() - started


def compare_models():
    print("| Model | Variables | Traced, s | Over SLSQP | Over untraced |\n|---|---|---|---|---|")
    ratios = []
    for model in MODELS:
        (result, seconds), *peers = (timed(solve, model()) for solve in (traced, slsqp, minimize))
        untraced = peers[1][0].fun
        assert result.success and result.fun <= untraced + 1e-5 * max(1, abs(untraced))
        ratios.append([seconds / peer for _, peer in peers])
        cells = " | ".join(f"{ratio:.2g}" for ratio in ratios[-1])
        print(f"| {model.__name__} | {result.x.size} | {seconds:.2f} | {cells} |", flush=True)
    means = " | ".join(f"{mean:.2g}" for mean in np.exp(np.log(ratios).mean(axis=0)))
    print(f"| Geometric mean | | | {means} |")


def by_ipopt(fun, x0, bounds, constraints):
    """Return IPOPT's least value on our graphs, the seconds to record them, and its own."""
    x, first = casadi.MX.sym("x", x0.size), time.process_time()
    graphs = [TracedFunction(f, (), x0, False, np.inf).graph for f in (fun, constraints["fun"])]
    f, g = (each.__reduce__()[1][0](x) for each in graphs)
    lower, upper = np.array(bounds, dtype=float).T
    started = time.process_time()
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    found = casadi.nlpsol("solver", "ipopt", {"x": x, "f": f, "g": g}, quiet)(
        x0=x0, lbx=np.fmax(lower, -np.inf), ubx=np.fmin(upper, np.inf), lbg=0, ubg=0
    )
    return float(found["f"]), started - first, time.process_time() - started


def compare_loop():
    print("| Variables | Ours, s | Recording, s | IPOPT, s | Peak, MB |\n|---|---|---|---|---|")
    for steps in LOOP_STEPS:
        call = pendulum_swing(steps)
        (result, seconds), (value, recording, theirs) = timed(traced, call), by_ipopt(**call)
        assert result.success and np.isclose(result.fun, value, 1e-5)
        tracemalloc.start()
        traced(**call)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        times = f"{seconds:.2f} | {recording:.2f} | {theirs:.2f}"
        print(f"| {result.x.size:,} | {times} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    np.seterr(all="ignore")
    traced(**hanging_chain(4))  # so that no import is timed
    by_ipopt(**pendulum_swing(10))
    for name in sys.argv[1:] or ("models", "loop"):
        {"models": compare_models, "loop": compare_loop}[name]()
