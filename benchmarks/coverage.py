"""How often the 95% intervals and bands of `fit` hold the truth. Prints a table of docs/fits.md.

python -m benchmarks.coverage --sets 1000
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from scipy_penalty import fit


def decay(t, amount, rate, floor):
    return amount * np.exp(-rate * t) + floor


def saturation(t, top, half):
    return top * t / (half + t)


def logistic(t, top, rate, middle):
    return top / (1 + np.exp(-rate * (t - middle)))


MODELS = {  # the places, the true parameters, and the noise
    decay: (np.linspace(0, 5, 15), [5.0, 0.8, 1.0], 0.2),
    saturation: (np.geomspace(0.3, 20, 10), [8.0, 3.0], 0.35),
    logistic: (np.linspace(0, 30, 20), [10.0, 0.4, 14.0], 0.4),
}


def hits(model, seed):
    """Return the shares of the intervals, the band and the prediction band that hold."""
    places, truth, noise = MODELS[model]
    rng = np.random.default_rng([seed, list(MODELS).index(model)])
    found = fit(model, places, model(places, *truth) + rng.normal(0, noise, places.size), truth)
    new = rng.uniform(places[0], places[-1], 5)
    curve = model(new, *truth)
    tests = [
        (truth, np.transpose([found.interval(name) for name in found.names])),
        (curve, found.band(new)),
        (curve + rng.normal(0, noise, new.size), found.band(new, prediction=True)),
    ]
    return [np.mean((low <= true) & (true <= high)) for true, (low, high) in tests]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    print("| Model | Readings | Intervals | Band | Prediction band |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(args.jobs) as pool:
        for model, (places, *_) in MODELS.items():
            shares = np.mean(list(pool.map(partial(hits, model), range(args.sets))), axis=0)
            print(f"| {model.__name__} | {places.size} |", *(f"{share:.1%} |" for share in shares))


if __name__ == "__main__":
    main()
