"""Turn CasADi expressions into a `Model` with exact sparse derivatives."""

import casadi as ca
import numpy as np
from scipy import sparse

from benchmarks.problems.models import Matrix, Model


def differentiate(x, f, c):
    """Return the CasADi functions for an objective and constraints, with their derivatives."""
    y = ca.SX.sym("y", c.shape[0])
    return {
        "f": ca.Function("f", [x], [ca.densify(f)]),
        "c": ca.Function("c", [x], [ca.densify(c)]),
        "g": ca.Function("g", [x], [ca.densify(ca.gradient(f, x))]),
        "Jt": ca.Function("Jt", [x], [ca.jacobian(c, x).T]),
        "Hf": ca.Function("Hf", [x], [ca.hessian(f, x)[0]]),
        "Hc": ca.Function("Hc", [x, y], [ca.hessian(ca.dot(y, c), x)[0]]),
    }


def to_model(data):
    """Return the model for the functions of `differentiate` together with the start and limits."""
    f = _flat(data["f"])
    return Model(
        *(data[key] for key in ("x0", "lb", "ub", "cl", "cu")),
        lambda x: float(f(x)[0]),
        _flat(data["g"]),
        _flat(data["c"]),
        *(_matrix(data[key]) for key in ("Jt", "Hf", "Hc")),
    )


def _matrix(transposed):
    """CasADi stores by column, so the transpose gives the values in CSR order."""
    pattern = transposed.sparsity_out(0)
    parts = np.ones(pattern.nnz()), np.array(pattern.row(), int), np.array(pattern.colind(), int)
    return Matrix(sparse.csr_array(parts, shape=pattern.shape[::-1]), _flat(transposed))


def _flat(function):
    """`function` through CasADi's buffers: about a microsecond of overhead. Returns non-zeros."""
    buffer, run = function.buffer()
    ins = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
    out = np.zeros(max(function.nnz_out(0), 1))
    for i, array in enumerate(ins):
        buffer.set_arg(i, memoryview(array))
    buffer.set_res(0, memoryview(out))
    size = function.nnz_out(0)

    def call(*args, _keep=(buffer, function)):
        for array, value in zip(ins, args, strict=False):
            array[:] = value
        run()
        return out[:size].copy()

    return call
