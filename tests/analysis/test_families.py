"""Every figure of the seeded families is right, to half a percent or as its note says."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import OptimizeWarning

from .families import FAMILIES, linear_program, many_parameters, ode_fit

SLOW = {many_parameters: 3, ode_fit: 2}
CASES = [(family, seed) for family in FAMILIES for seed in range(SLOW.get(family, 6))]
CASES += [(linear_program, 1010)]  # where noise makes a free variable look held by its bound


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(("family", "seed"), CASES)
def test_a_figure_is_right(family, seed):
    analysis, read, true, size = family(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        found = read(analysis)
    notes, is_finite = " ".join(analysis.notes), np.isfinite(true)
    admitted = max((float(each) / 100 for each in re.findall(r"([\d.]+)%", notes)), default=0.0)
    assert "not a solution" not in notes and admitted < 0.05
    assert_array_equal(found[~is_finite], true[~is_finite])
    sizes = np.broadcast_to(size, true.shape)[is_finite]
    assert (abs(found[is_finite] - true[is_finite]) <= max(5e-3, 2 * admitted) * sizes).all()
