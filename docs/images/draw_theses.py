"""Draw the pictures of docs/published-algorithms.md: ``python -m docs.images.draw_theses``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.problems.theses import GOMES, SANCHES, SANTOS
from scipy_penalty import minimize

IMAGES = Path(__file__).parent


def history(case, variant, **options):
    """Return each quantity of a run's history as an array."""
    options = {"variant": variant, "history": True, **options}
    rows = minimize(**case.arguments(), options=options).history
    return {key: [row[key] for row in rows] for key in rows[0]}


def hyperbolic(left, right):
    y = np.linspace(-1, 2, 400)
    for slope, tau in (1, 0.5), (1, 0.1), (3, 0.5):
        left.plot(y, np.hypot(slope * y, tau) - slope * y, label=f"λ = {slope}, τ = {tau}")
    left.axvspan(0, 2, color="0.93")
    left.set(title="The penalty (grey is feasible)", xlabel="y", ylabel="P", ylim=(0, 2.5))
    run = history(SANTOS["Example 1"], "bands", initial_slope=0.01)
    lower, upper = np.ravel(run["lower_walls"]), np.ravel(run["upper_walls"])
    right.fill_between(run["nit"], lower, upper, step="mid", color="0.85", label="band")
    right.plot(run["nit"], run["equalities"], "o-", label="h")
    right.set_yscale("symlog", linthresh=1e-7)
    right.set(title="Example 1: λ doubles, then one wall closes in", xlabel="iteration")
    right.set_yticks([-1, -1e-3, -1e-6, 0, 1e-6, 1e-3, 1])


def auglag(left, right):
    g = np.linspace(-0.5, 0.5, 400)
    for multiplier, label in (0, "exterior: y = 0"), (2, "multipliers: y = 2"):
        shortfall = np.minimum(g, multiplier / 10)
        left.plot(g, 10 * shortfall**2 / 2 - multiplier * shortfall, label=label)
    left.axvspan(0, 0.5, color="0.93")
    left.set(title="One row's term at w = 10 (grey is feasible)", xlabel="g")
    for variant in "exterior", "multipliers":
        run = history(GOMES["15"], variant)
        right.loglog(np.max(run["weights"], axis=1), run["maxcv"], "o-", label=variant)
    right.set(title="Problem 15: one dot a subproblem", xlabel="weight", ylabel="violation")


def barrier(left, right):
    x1 = np.linspace(0, 1.3, 100)
    left.fill_between(x1, x1**2, 2.1, color="0.93")
    for variant, marker in ("log", "o"), ("inverse", "s"), ("flow", "."):
        run = history(SANCHES["E1"], variant, reduction=0.5, maxiter=14)
        left.plot(*np.transpose(run["x"]), f"{marker}-", markersize=4, label=variant)
    left.set(title="E1: paths to (0, 0), with r halving", xlabel="x₁", ylabel="x₂")
    for exponent, label in (0.5, "extrapolated in √r, as printed"), (1, "extrapolated in r"):
        run = history(SANCHES["E1"], "log", exponent=exponent, extrapolation=1, maxiter=6, tol=0)
        right.loglog(run["r"][1:], np.linalg.norm(run["limit"][1:], axis=1), "o-", label=label)
    right.loglog(run["r"], np.linalg.norm(run["x"], axis=1), "k.--", label="minimiser")
    right.set(title="E1, log barrier: distance to the solution", xlabel="r")
    right.invert_xaxis()


if __name__ == "__main__":
    for draw in hyperbolic, auglag, barrier:
        figure = Figure(figsize=(9, 3.3), layout="constrained")
        draw(*figure.subplots(1, 2))
        for axes in figure.axes:
            axes.legend()
        figure.savefig(IMAGES / f"published-{draw.__name__}.png", dpi=90)
