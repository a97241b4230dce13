"""Fit two decays whose amounts are known to add up to the dose, and draw the fit with its band.

python docs/examples/constrained_decay.py [picture.png]
"""

import sys

import numpy as np
from scipy.optimize import LinearConstraint

from scipy_penalty import curve_fit

DOSE = 100.0
hours = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])


def level(t, fast, fast_rate, slow, slow_rate):
    return fast * np.exp(-fast_rate * t) + slow * np.exp(-slow_rate * t)


measured = level(hours, 70, 1.2, 30, 0.1) + np.random.default_rng(1).normal(size=hours.size)
fits = {
    "free": curve_fit(level, hours, measured, [50, 1, 50, 0.2]),
    "with the dose known": curve_fit(
        level,
        hours,
        measured,
        [50, 1, 50, 0.2],
        constraints=LinearConstraint([1, 0, 1, 0], DOSE, DOSE),
    ),
}
for name, (found, covariance) in fits.items():
    figures = zip(found, np.sqrt(covariance.diagonal()), strict=True)
    print(f"{name:20}", *(f"{value:7.3f} +- {error:.3f}" for value, error in figures))

if sys.argv[1:]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    t = np.linspace(0, 2.2, 100)
    for name, (found, covariance) in fits.items():
        draws = np.random.default_rng(0).multivariate_normal(found, covariance, 2000, method="eigh")
        band = np.percentile([level(t, *draw) for draw in draws], [2.5, 97.5], axis=0)
        axes.fill_between(t, *band, alpha=0.3)
        axes.plot(t, level(t, *found), label=f"{name}, with its 95% band")
    axes.plot(hours[:4], measured[:4], "ko", label="the first of the data")
    axes.set(xlabel="hours", ylabel="level")
    axes.legend()
    figure.savefig(sys.argv[1], dpi=100)
