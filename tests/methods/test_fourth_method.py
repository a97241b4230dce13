"""The contract of `Strategy` holds for a method that the engine was not written for."""

from typing import ClassVar

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_penalty import minimize
from scipy_penalty._methods.auto import STRATEGIES
from scipy_penalty._step.model import Penalty


def sl1qp(cap, seen):
    class Sl1qp:
        """Fletcher's: psi(r) is `cap` times the violation, so no multiplier exceeds `cap`."""

        name: ClassVar[str] = "sl1qp"
        starts_inside: ClassVar[bool] = False

        def __init__(self, problem, multipliers, warm):
            self.multipliers, self._problem = multipliers, problem

        def penalty(self, point):
            caps = np.full(point.rows.size, cap)
            return Penalty(
                self.multipliers, 1e-12, np.maximum(self._problem.floor, -caps), cap=caps
            )

        def revised(self, point, step):
            seen.append(np.abs(step.multipliers).max())

        def merit(self, point, step):
            def merit(value, rows, step_length):
                return value + cap * np.abs(self._problem.violations(rows)).sum()

            merit.start = merit.reference = merit(point.value, point.rows, 0.0)
            merit.slope = merit(point.value + step.slope, step.rows, 1.0) - merit.start
            return merit

        def advance(self, trial, step, step_length):
            self.multipliers = step.multipliers

        def reduce_smoothing(self, fully):
            return False

    return Sl1qp


def solve(monkeypatch, cap, seen):
    monkeypatch.setitem(STRATEGIES, "auglag", sl1qp(cap, seen))
    rows = [NonlinearConstraint(lambda x: x @ x, -np.inf, 3), LinearConstraint([1, -1, 0], 0, 0)]
    return minimize(np.sum, [9.0, -4, 5], method="auglag", bounds=[(-9, 9)] * 3, constraints=rows)


def test_it_solves(monkeypatch):
    result = solve(monkeypatch, 100.0, [])
    assert result.success and result.method == "sl1qp"
    assert result.x == pytest.approx(-np.ones(3), abs=1e-5)


def test_its_cap_is_honoured(monkeypatch):
    seen = []
    solve(monkeypatch, 0.01, seen)
    assert max(seen) == pytest.approx(0.01, rel=1e-3)
