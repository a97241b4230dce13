"""The algorithms of Mota (2010): the two multi-local searches, and SIRedAl."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.problems.semi_infinite import INSTANCES
from scipy_penalty import SemiInfiniteConstraint, minimize
from scipy_penalty._semi_infinite.lower_level.populations import genetic, swarm
from scipy_penalty._semi_infinite.siredal import PENALTIES, Penalty


@pytest.mark.parametrize("search", [swarm, genetic])
@pytest.mark.parametrize(("waves", "dimension"), [(5, 1), (3, 2)])
@pytest.mark.parametrize("seed", range(10))
def test_searches_find_every_minimum(search, waves, dimension, seed):
    def landscape(points):
        assert ((points >= 0) & (points <= 1)).all()
        return -(np.sin(waves * np.pi * points) ** 2).sum(axis=1)

    minima = list(product((np.arange(waves) + 0.5) / waves, repeat=dimension))
    found = search(landscape, np.zeros((0, dimension)), np.random.default_rng(seed))
    assert cdist(minima, found).min(axis=1).max() < 5e-3


@pytest.mark.parametrize("search", ["swarm", "genetic"])
@pytest.mark.parametrize("name", ["watson4b", "watson8", "priceT3"])
def test_searches_serve_the_default_scheme(search, name):
    instance = INSTANCES[name]
    result = instance.solve(options={"search": search})
    assert result.success and instance.error(result.fun) < 1e-6


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", ["watson3", "priceK", "mixed5"])
def test_siredal_with_each_penalty(penalty, name):
    instance = INSTANCES[name]
    result = instance.solve(options={"variant": "siredal", "penalty": penalty})
    assert result.method == "siredal"
    assert instance.error(result.fun) < 1e-3
    assert instance.violation(result.x) < 1e-6


def test_siredal_succeeds_only_where_the_common_test_passes():
    options = {"variant": "siredal", "search": "genetic"}
    good = INSTANCES["coopeM"].solve(options=options)
    assert good.success and good.fun == pytest.approx(1)
    poor = INSTANCES["leon1"].solve(options=options | {"search": "scan"})
    assert INSTANCES["leon1"].error(poor.fun) > 1e-3
    assert poor.status == 8 and "optimality error" in poor.message


def test_siredal_gives_up_on_an_infeasible_problem():
    never = SemiInfiniteConstraint(lambda x, t: -1 - t[0] - x[0] ** 2, [(0, 1)], vectorized=True)
    result = minimize(np.sum, [1.0], constraints=never, options={"variant": "siredal"})
    assert not result.success and "violation 2.0e+00" in result.message


def test_siredal_raises_a_weight_that_leaves_the_penalty_unbounded():
    below = SemiInfiniteConstraint(lambda x, t: 1 + t[0] - x[0], [(0, 1)], vectorized=True)
    options = {"variant": "siredal", "penalty": "max"}
    result = minimize(lambda x: -50 * x[0], [0.0], constraints=below, options=options)
    assert result.x[0] == pytest.approx(1)


def test_penalty_values():
    values = {name: penalty(np.array([3.0, 4.0])) for name, penalty in PENALTIES.items()}
    assert values == {"price-coope": 4 + 16 / 2, "sum": 7, "squares": 25, "max": 4}


def test_penalty_updates():
    penalty = Penalty(np.max, nu=10.0, mu=2.0)
    assert penalty.raised(0.1, 3) == Penalty(np.max, nu=10.0, mu=9.0)
    assert penalty.raised(0.5, 3) == Penalty(np.max, nu=42.0, mu=2.0)
    assert penalty.raised(0.1, 1).mu == 6.0
    assert PENALTIES["sum"].raised(0.5, 3).mu == 10.0
