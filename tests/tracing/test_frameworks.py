"""Functions written in JAX or PyTorch."""

import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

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


@pytest.mark.parametrize(("trace", "module"), [("jax", "jax.numpy"), ("torch", "torch")])
def test_a_tie_on_a_bound_has_the_slope_from_inside(trace, module):
    xp = pytest.importorskip(module)
    result = minimize(
        lambda x: xp.sum(2 * x - 3 * xp.maximum(x, 0 * x)), [0.0], bounds=[(0, 1)],
        options={"trace": trace},
    )  # fmt: skip
    assert result.success and result.traced == ["fun"]
    assert_allclose(result.x, 1)


def test_a_compiled_function_that_disagrees_with_its_source_is_dropped():
    jax = pytest.importorskip("jax")

    def fun(x):
        return (x[0] - 1) ** 2 - (0 if isinstance(x, jax.core.Tracer) else max(1 - x[0], 0))

    with pytest.warns(OptimizeWarning, match="cannot see"):
        result = minimize(fun, [50.0], bounds=[(-99, 99)], options={"trace": "jax"})
    assert result.success and not result.traced
    assert_allclose(result.x, 0.5, 1e-4)
