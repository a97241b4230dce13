"""CUTEst problems as fast callables with exact sparse derivatives.

The problems are Gratton and Toint's S2MPJ translation of CUTEst (BSD-3), as shipped in the
`optiprofiler` package. Their own evaluator takes milliseconds a call, which hides a solver's cost,
so each problem is traced once into a CasADi graph, checked against the original and cached.
A name may carry size arguments: "HS71", "DTOC2:500", "CLNLBEAM:500".
"""

import importlib.util
import operator
import os
import pickle
import re
import sys
import zlib
from pathlib import Path

import casadi as ca
import numpy as np
from scipy import sparse

from benchmarks.problems.symbolic import differentiate, to_model

CACHE = Path.home() / ".cache" / "scipy-penalty-cutest" / ca.__version__
ELEMENTARY = ("sin", "cos", "tan", "exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh",
              "arcsin", "arccos", "arctan")  # fmt: skip


class Traced:
    """A scalar that records arithmetic. NumPy's object loops call its methods by name."""

    def __init__(self, node):
        self.node = node

    def item(self):
        return self

    def __neg__(self):
        return Traced(-self.node)

    def __pos__(self):
        return self

    def __abs__(self):
        return Traced(ca.fabs(self.node))


def _node(value):
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.node if isinstance(value, Traced) else float(value)


for _op in ("add", "sub", "mul", "truediv", "pow"):
    _f = getattr(operator, _op)
    setattr(Traced, f"__{_op}__", lambda a, b, f=_f: Traced(f(a.node, _node(b))))
    setattr(Traced, f"__r{_op}__", lambda a, b, f=_f: Traced(f(_node(b), a.node)))
for _op in ELEMENTARY:
    _f = getattr(ca, _op.replace("arc", "a"))
    setattr(Traced, _op, lambda a, f=_f: Traced(f(a.node)))


def _originals(name: str):
    """The S2MPJ problem twice: as published, and with element code that accepts Traced."""
    home = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj/src"
    if str(home) not in sys.path:
        sys.path.append(str(home))
    stem, *sizes = name.split(":")
    source = (home / "python_problems" / f"{stem}.py").read_text()
    plain, traced = {}, {}
    exec(source, plain)
    exec(re.sub(r"IV_ = np\.zeros\((\d+)\)", r"IV_ = np.zeros(\1, object)", source), traced)
    traced["to_scalar"] = lambda v: np.asarray(v).item()
    problem = plain[stem](*map(int, sizes))
    problem.getglobs()
    return problem, traced[stem]


def _entry(problem, field: str, index: int):
    values = getattr(problem, field, ())
    return values[index] if index < len(values) else None


def _trace(name: str) -> dict:
    p, code = _originals(name)
    x = ca.SX.sym("x", p.n)
    xs = np.array([[Traced(v)] for v in ca.vertsplit(x)], dtype=object)
    linear = sparse.csr_matrix(getattr(p, "A", (0, p.n)))

    def group(k):
        total = ca.SX(-_node(np.asarray(_entry(p, "gconst", k) or 0.0)))
        if k < linear.shape[0]:
            span = slice(linear.indptr[k], linear.indptr[k + 1])
            for j, a in zip(linear.indices[span], linear.data[span], strict=True):
                total += float(a) * xs[j, 0].node
        elements, weights = _entry(p, "grelt", k), _entry(p, "grelw", k)
        for i, e in enumerate(() if elements is None else elements):
            e = int(e)
            value = getattr(code, p.elftype[e])(p, 1, xs[np.array(list(p.elvar[e]), int)], e)
            total += (1.0 if weights is None else float(weights[i])) * _node(value)
        outer = _entry(p, "grftype", k)
        if outer not in (None, "TRIVIAL"):
            total = _node(getattr(code, outer)(p, 1, Traced(total), k))
        scale = _entry(p, "gscale", k)
        return total / float(scale) if scale is not None and abs(scale) > 1e-15 else total

    f = sum((group(int(k)) for k in getattr(p, "objgrps", ())), ca.SX(0))
    if hasattr(p, "H"):
        f += 0.5 * ca.bilin(ca.DM(sparse.csc_matrix(p.H)), x, x)
    c = ca.vertcat(*[group(int(k)) for k in p.congrps])

    def limits(values):
        values = np.asarray(values, float).ravel()
        return np.where(np.abs(values) >= 1e19, np.copysign(np.inf, values), values)

    data = {
        "x0": np.asarray(p.x0, float).ravel(),
        "lb": limits(p.xlower), "ub": limits(p.xupper),
        "cl": limits(p.clower), "cu": limits(p.cupper),
        **differentiate(x, f, c),
    }  # fmt: skip
    near = data["x0"] + 0.01 * np.random.default_rng(0).random(p.n)
    near = np.clip(near, data["lb"], data["ub"])
    has_objective = len(getattr(p, "objgrps", ())) or hasattr(p, "H")
    for ours, theirs in (("f", p.fx(near) if has_objective else 0.0), ("c", p.cx(near))):
        theirs = np.ravel(theirs)
        gap = np.abs(data[ours](near).full().ravel() - theirs)
        if not np.all(gap <= 1e-8 * (1 + np.abs(theirs))):
            raise ValueError(f"{name}: the traced {ours} differs from the original")
    return data


def load(name: str, seed: int = 0):
    """Return a problem's model. A seed moves its start at random by up to 20%."""
    path = CACHE / (name.replace(":", "-") + ".pickle")
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(_trace(name)))
        draft.replace(path)
    p = to_model(pickle.loads(path.read_bytes()))
    if seed:
        noise = np.random.default_rng([seed, zlib.crc32(name.encode())]).uniform(-1, 1, p.n)
        moved = np.clip(p.x0 + 0.2 * noise * np.maximum(1, np.abs(p.x0)), p.lb, p.ub)
        if np.isfinite(p.f(moved)) and np.isfinite(p.c(moved)).all():
            p.x0 = moved
    return p
