"""Any NumPy generator serves as `seed`."""

import numpy as np
import pytest

from scipy_penalty import SemiInfiniteConstraint, minimize


@pytest.mark.parametrize("dimension", [1, 3])
def test_a_generator_that_cannot_spawn_is_a_seed_and_is_left_unchanged(dimension):
    box = [(0, 1)] * dimension
    above = SemiInfiniteConstraint(lambda x, t: x[0] - t.sum(0), box, vectorized=True)
    seed, twin = (np.random.Generator(np.random.Philox(key=1)) for _ in range(2))
    result = minimize(lambda x: x[0], [0], constraints=above, options={"seed": seed})
    assert result.success and result.fun == pytest.approx(dimension)
    assert seed.random() == twin.random()
