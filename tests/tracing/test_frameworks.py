"""Functions written in JAX or PyTorch."""

import pytest
from numpy.testing import assert_allclose

from scipy_penalty import least_squares, minimize


@pytest.mark.parametrize(("trace", "module"), [("jax", "jax.numpy"), ("torch", "torch")])
def test_the_framework_gives_the_derivatives(trace, module):
    xp = pytest.importorskip(module)
    disc = {"type": "ineq", "fun": lambda x, radius: radius - xp.sum(x**2), "args": (2,)}
    result = minimize(
        lambda x, centre: xp.sum(xp.cosh(x - centre)), [0, 0.5], args=(2,), constraints=disc,
        options={"trace": trace},
    )  # fmt: skip
    assert result.success and result.traced == ["fun", "constraints[0]"]
    assert_allclose(result.x, 1, 1e-6)
    fit = least_squares(lambda x: xp.exp(x) - 1, [1.0, 2.0], options={"trace": trace})
    assert fit.success and fit.traced == ["fun"]
    assert_allclose(fit.x, 0, atol=1e-7)
