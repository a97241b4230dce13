"""Judges an answer without asking the solver that gave it."""

import numpy as np
from scipy import optimize, sparse


def measure(p, x: np.ndarray, allowed: float = 1e-6) -> dict:
    """Objective, scaled violation, and how much a short step could still gain to first order."""
    f, c, g, J = p.f(x), p.c(x), p.g(x), p.J.csr(x)
    if not (np.isfinite(f) and np.isfinite(c).all() and np.isfinite(x).all()):
        return {"f": np.inf, "violation": np.inf, "gain": np.inf}
    smooth = np.isfinite(g).all() and np.isfinite(J.data).all()
    J.data = np.nan_to_num(J.data, posinf=0, neginf=0)
    row = np.maximum(1, abs(J).max(axis=1).toarray().ravel())
    size = np.maximum(1, np.abs(x))
    nearest = np.clip(c, p.cl, p.cu)
    violation = max(
        np.max(np.abs(c - nearest) / np.maximum(row, np.abs(nearest))),
        np.max(np.abs(x - np.clip(x, p.lb, p.ub)) / size),
    )
    gain = np.inf
    if smooth and violation <= 100 * allowed:
        rows = optimize.LinearConstraint(
            sparse.diags_array(1 / row) @ J, (p.cl - nearest) / row, (p.cu - nearest) / row
        )
        inside = np.clip(x, p.lb, p.ub)
        box = np.maximum(p.lb - inside, -0.1 * size), np.minimum(p.ub - inside, 0.1 * size)
        step = optimize.milp(
            g / max(1, abs(f)), constraints=rows, bounds=box, options={"time_limit": 20}
        )
        gain = -step.fun if step.success else np.inf
    return {"f": f, "violation": float(violation), "gain": float(gain)}


def verdict(run: dict, best: float | None, most_gap: float = 1e-4, allowed: float = 1e-6) -> str:
    """best, local, unclaimed, FALSE, loose or failed."""
    if "f" not in run:
        return "failed"
    gap = np.inf if best is None else (run["f"] - best) / max(1, abs(best))
    right = run["violation"] <= allowed and min(gap, run["gain"]) <= most_gap
    if not run["success"]:
        return "unclaimed" if right else "failed"
    if right:
        return "best" if gap <= most_gap else "local"
    is_far = min(gap, run["gain"]) > max(1e-2, 10 * most_gap)
    return "FALSE" if is_far or run["violation"] > 100 * allowed else "loose"


def solved(run: dict) -> bool:
    return run["verdict"] in ("best", "local")


def ratio(ours: dict, theirs: dict, key: str) -> float:
    """Geometric mean of ours / theirs over the problems that both solve."""
    both = [name for name in ours if solved(ours[name]) and solved(theirs[name])]
    logs = [np.log(max(ours[n][key], 1e-9) / max(theirs[n][key], 1e-9)) for n in both]
    return float(np.exp(np.mean(logs))) if logs else np.nan
