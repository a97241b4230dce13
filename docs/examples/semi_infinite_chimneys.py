"""The lowest three chimneys that keep the air at ground level within a limit everywhere.

The model is the Gaussian plume of Mota (2010), with invented data. Give a file name to save the
picture instead of showing it.
"""

import sys

import numpy as np

from scipy_penalty import SemiInfiniteConstraint, minimize

SITES = np.array([(0.0, 0.0), (0.8, 0.15), (1.5, -0.1)])  # km downwind and across
RATES = 100.0, 80.0, 120.0  # g/s
WIND = 5.0  # m/s
PLUME_RISE = 20.0  # m
LIMIT = 350.0  # µg/m³
AREA = [(0, 10), (-1, 1)]  # km


def concentration(heights, place):
    """Return µg/m³ on the ground at places in km, for chimney heights in m."""
    total = 0.0
    for height, site, rate in zip(heights, SITES, RATES, strict=True):
        along = np.maximum(1000 * (place[0] - site[0]), 1.0)  # nothing comes down within a metre
        across = 1000 * (place[1] - site[1])
        wide = 0.08 * along / np.sqrt(1 + 1e-4 * along)
        tall = 0.06 * along / np.sqrt(1 + 1.5e-3 * along)
        decay = (across / wide) ** 2 + ((height + PLUME_RISE) / tall) ** 2
        total += 1e6 * rate * np.exp(-decay / 2) / (np.pi * WIND * wide * tall)
    return total


def design():
    clean = SemiInfiniteConstraint(concentration, AREA, lb=-np.inf, ub=LIMIT, vectorized=True)
    return minimize(np.sum, [150, 150, 150], bounds=[(10, 300)] * 3, constraints=clean)


def draw(result):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    ground = np.meshgrid(np.linspace(*AREA[0], 400), np.linspace(*AREA[1], 200))
    levels = np.linspace(0, LIMIT, 8)
    shades = axes.contourf(*ground, concentration(result.x, ground), levels, cmap="Blues")
    figure.colorbar(shades, label="µg/m³ at ground level")
    axes.plot(*SITES.T, "k^", label="chimneys", clip_on=False)
    for site, height in zip(SITES, result.x, strict=True):
        offset = 3, 7 if site[1] > 0 else -15
        axes.annotate(f"{height:.0f} m", site, xytext=offset, textcoords="offset points")
    axes.plot(*result.semi_infinite[0].points.T, "o", color="C1", label="at the limit")
    axes.legend(loc="upper left", frameon=False)
    axes.set(xlabel="km downwind", ylabel="km across")
    figure.savefig(sys.argv[1], dpi=110) if sys.argv[1:] else plt.show()


if __name__ == "__main__":
    result = design()
    print(f"{result.message}: heights {result.x.round(1)} m after {result.nit} steps")
    print(result.semi_infinite[0])
    draw(result)
