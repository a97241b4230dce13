"""`curve_fit` beside SciPy's on NIST's certified regressions, without derivatives.

    python -m benchmarks.fits [SEED...]

A fit counts if every parameter has four right digits, and its standard errors if they have three.
Calls and time are geometric means over those of SciPy's "trf", where both fits are right.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import scipy.optimize

import scipy_penalty

from .problems.nist import regressions

FITS = {
    "SciPy, trf": partial(scipy.optimize.curve_fit, method="trf", max_nfev=10_000),
    "SciPy, lm": partial(scipy.optimize.curve_fit, maxfev=100_000),
    "scipy-penalty": scipy_penalty.curve_fit,
}
REPEATS = 3  # of each fit, of which the quickest is timed


def judged(fit, problem):
    """Return whether the fit is right, whether its errors are too, its calls and its seconds."""

    def model(x, *parameters):
        calls.append(1)
        return problem.model(x, np.array(parameters))

    seconds = np.inf
    for _ in range(REPEATS):
        calls, started = [], time.perf_counter()
        try:
            found, covariance = fit(model, problem.x, problem.y, problem.start)
        except RuntimeError:
            return False, False, len(calls), seconds
        seconds = min(seconds, time.perf_counter() - started)
    is_right = np.allclose(found, problem.values, 1e-4, 0)
    has_errors = is_right and np.allclose(covariance.diagonal() ** 0.5, problem.errors, 1e-3, 0)
    return is_right, has_errors, len(calls), seconds


def main(seeds):
    warnings.simplefilter("ignore")
    problems = [problem for seed in seeds for problem in regressions(seed)]
    runs = {name: np.array([judged(fit, each) for each in problems]) for name, fit in FITS.items()}
    print(f"| Solver | Right, of {len(problems)} | With their errors | Calls | Time |")
    print("|---|---|---|---|---|")
    peer = runs["SciPy, trf"]
    for name, run in runs.items():
        both = np.logical_and(run[:, 0], peer[:, 0])
        calls, seconds = np.exp(np.log(run[both, 2:] / peer[both, 2:]).mean(axis=0))
        fits, errors = run[:, :2].sum(axis=0)
        print(f"| {name} | {fits:.0f} | {errors:.0f} | {calls:.2f} | {seconds:.2f} |")


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [0])
