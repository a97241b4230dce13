"""A 25-tap low-pass filter whose ripple is least at every frequency, not only on a grid.

Give a file name to save the picture instead of showing it.
"""

import sys

import numpy as np

from scipy_penalty import SemiInfiniteConstraint, minimize

ORDERS = np.arange(13)
BANDS = [((0, 0.4 * np.pi), 1.0), ((0.5 * np.pi, np.pi), 0.0)]  # frequencies, and the gain wanted


def gain(x, frequencies):
    """Return the response of the filter with cosine coefficients x[:-1]; x[-1] is the ripple."""
    return np.cos(np.outer(frequencies, ORDERS)) @ x[:-1]


def within_ripple(band, wanted, sign):
    def room(x, t):
        return x[-1] + sign * (gain(x, t[0]) - wanted)

    return SemiInfiniteConstraint(room, [band], vectorized=True)


def design():
    constraints = [within_ripple(band, wanted, sign) for band, wanted in BANDS for sign in (1, -1)]
    return minimize(lambda x: x[-1], np.zeros(ORDERS.size + 1), constraints=constraints)


def draw(result):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for band, wanted in BANDS:
        limits = wanted - result.fun, wanted + result.fun
        allowed = axes.fill_between(np.divide(band, np.pi), *limits, color="0.87")
    frequencies = np.linspace(0, np.pi, 600)
    [curve] = axes.plot(frequencies / np.pi, gain(result.x, frequencies))
    active = np.concatenate([entry.points[:, 0] for entry in result.semi_infinite])
    [dots] = axes.plot(active / np.pi, gain(result.x, active), "o", color="C3", markersize=4)
    labels = "response", f"ripple of {result.fun:.5f}", f"{active.size} active points"
    axes.legend([curve, allowed, dots], labels, frameon=False)
    axes.set(xlabel="frequency (π radians a sample)", ylabel="gain")
    figure.savefig(sys.argv[1], dpi=110) if sys.argv[1:] else plt.show()


if __name__ == "__main__":
    result = design()
    print(f"{result.message}: ripple {result.fun:.7f} after {result.nit} steps")
    draw(result)
