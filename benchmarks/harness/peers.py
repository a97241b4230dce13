"""Poses a problem to a solver. Each solver returns (x, success, iterations).

Modes: "values" gives no derivatives, "gradients" first derivatives, "hessians" second ones too.
Peers get 3,000 iterations instead of their own lower defaults; scipy_penalty gets its defaults.
"""

import importlib
from collections import Counter

import numpy as np
from scipy import optimize

import scipy_penalty

MAXITER = 3000


class Posed:
    """A problem as a SciPy user would write it, counting what the solver calls."""

    def __init__(self, problem, mode: str, is_sparse: bool):
        self.p, self.mode, self.is_sparse = problem, mode, is_sparse
        self.calls = Counter()

    def counted(self, key, function):
        def call(*args):
            self.calls[key] += 1
            return function(*args)

        return call

    @property
    def evaluations(self) -> int:
        """Points at which values were asked for, plus points at which derivatives were."""
        return sum(
            max((count for key, count in self.calls.items() if key[0] == order), default=0)
            for order in (0, 1)
        )

    def arguments(self) -> dict:
        p = self.p
        form = "csr" if self.is_sparse else "dense"
        J, Hf, Hc = (getattr(matrix, form) for matrix in (p.J, p.Hf, p.Hc))
        given = {"fun": self.counted((0, "f"), p.f), "x0": p.x0.copy()}
        if np.isfinite(p.lb).any() or np.isfinite(p.ub).any():
            given["bounds"] = optimize.Bounds(p.lb.copy(), p.ub.copy())
        if self.mode != "values":
            given["jac"] = self.counted((1, "f"), p.g)
        if self.mode == "hessians":
            given["hess"] = Hf
        if self.is_sparse or self.mode == "hessians":
            extra = {} if self.mode == "values" else {"jac": self.counted((1, "c"), J)}
            extra |= {"hess": Hc} if self.mode == "hessians" else {}
            c = self.counted((0, "c"), p.c)
            return given | {"constraints": [optimize.NonlinearConstraint(c, p.cl, p.cu, **extra)]}
        equal = p.cl == p.cu
        eq = np.flatnonzero(equal)
        low, high = (np.flatnonzero(~equal & np.isfinite(limit)) for limit in (p.cl, p.cu))
        blocks = [
            ("eq", eq, np.ones(eq.size), p.cl[eq]),
            ("ineq", np.r_[low, high], np.r_[np.ones(low.size), -np.ones(high.size)],
             np.r_[p.cl[low], p.cu[high]]),
        ]  # fmt: skip
        given["constraints"] = []
        for kind, rows, sign, limit in (b for b in blocks if b[1].size):

            def fun(x, r=rows, s=sign, b=limit):
                return s * (p.c(x)[r] - b)

            def jac(x, r=rows, s=sign[:, None]):
                return s * J(x)[r]

            block = {"type": kind, "fun": self.counted((0, kind), fun)}
            if self.mode != "values":
                block["jac"] = self.counted((1, kind), jac)
            given["constraints"].append(block)
        return given


def _lower_hessian(p):
    """The pattern of the Lagrangian Hessian's lower triangle, and its values on that pattern."""
    keep = [h.rows >= h.cols for h in (p.Hf, p.Hc)]
    keys = [
        h.rows[k].astype(np.int64) * p.n + h.cols[k]
        for h, k in zip((p.Hf, p.Hc), keep, strict=True)
    ]
    pattern = np.union1d(*keys)
    slots = [np.searchsorted(pattern, k) for k in keys]

    def values(x, y, weight):
        out = np.zeros(pattern.size)
        out[slots[0]] = weight * p.Hf.values(x)[keep[0]]
        out[slots[1]] += p.Hc.values(x, y)[keep[1]]
        return out

    return pattern // p.n, pattern % p.n, values


def _ipopt_like(posed: Posed, module: str):
    p, exact = posed.p, posed.mode != "values"
    f, c = posed.counted((0, "f"), p.f), posed.counted((0, "c"), p.c)

    def differences(function):
        def jacobian(x):
            x = np.clip(x, p.lb, p.ub)
            steps = np.sqrt(np.finfo(float).eps) * np.maximum(1, np.abs(x))
            steps = np.where(x + steps > p.ub, -steps, steps)
            return optimize.approx_fprime(x, function, steps).ravel()

        return jacobian

    class Callbacks:
        iterations = 0
        objective, constraints = staticmethod(f), staticmethod(c)
        gradient = staticmethod(posed.counted((1, "f"), p.g) if exact else differences(f))
        jacobian = staticmethod(posed.counted((1, "c"), p.J.values) if exact else differences(c))

        def jacobianstructure(self):
            return (p.J.rows, p.J.cols) if exact else np.divmod(np.arange(p.m * p.n), p.n)

        def intermediate(self, *args, **named):
            self.iterations = args[1] if args else named["iter_count"]
            return True

    options = {"print_level": 0, "sb": "yes", "max_iter": MAXITER, "tol": 1e-8 if exact else 1e-6}
    if posed.mode == "hessians":
        rows, cols, values = _lower_hessian(p)
        Callbacks.hessianstructure = lambda self: (rows, cols)
        Callbacks.hessian = staticmethod(values)
    else:
        options["hessian_approximation"] = "limited-memory"
    model = Callbacks()
    limits = {key: np.clip(getattr(p, key), -2e19, 2e19) for key in ("lb", "ub", "cl", "cu")}
    nlp = importlib.import_module(module).Problem(n=p.n, m=p.m, problem_obj=model, **limits)
    for key, value in options.items():
        nlp.add_option(key, value)
    x, info = nlp.solve(p.x0.copy())
    return x, info["status"] in (0, 1), model.iterations


def solve(solver: str, posed: Posed):
    """`solver` is a peer's name, one of our methods, or "default" for no `method`."""
    if solver in ("IPOPT", "POUNCE"):
        return _ipopt_like(posed, "cyipopt" if solver == "IPOPT" else "pounce")
    if solver in ("SLSQP", "trust-constr"):
        result = optimize.minimize(**posed.arguments(), method=solver, options={"maxiter": MAXITER})
    elif solver == "COBYQA":  # which keeps its own budget, of 500 n evaluations
        result = optimize.minimize(**posed.arguments(), method=solver)
    else:
        method = None if solver == "default" else solver
        result = scipy_penalty.minimize(**posed.arguments(), method=method)
    return result.x, result.success, result.get("nit", 0)
