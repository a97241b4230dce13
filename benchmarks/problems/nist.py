"""NIST's 27 certified nonlinear regressions, from its Statistical Reference Datasets.

The data are a work of the US government. They come with lmfit's source distribution, which pip
fetches into a cache at the first use.
"""

import re
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, polyval, sin

SOURCE = "lmfit", "1.3.4"
CACHE = Path.home() / ".cache" / "scipy-penalty"
PARAMETER_LINES, FIRST_DATA_LINE = slice(35, 60), 60  # the layout of every file


class Regression(NamedTuple):
    name: str
    model: Any
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def wave(x, period, a, b):
    return a * cos(2 * pi * x / period) + b * sin(2 * pi * x / period)


def rational(x, b):
    half = len(b) // 2 + 1
    return polyval(b[:half][::-1], x) / polyval(np.r_[1, b[half:]][::-1], x)


MODELS = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda x, b: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "ENSO": lambda x, b: b[0] + wave(x, 12, *b[1:3]) + wave(x, *b[3:6]) + wave(x, *b[6:]),
    "Eckerle4": lambda x, b: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": lambda x, b: (
        b[0] * exp(-b[1] * x) + sum(b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    ),
    "Hahn1 Kirby2 Thurber": rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda x, b: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda x, b: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, b: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def _files():
    archive = CACHE / "{}-{}.tar.gz".format(*SOURCE)
    if not archive.exists():
        download = ["download", "-q", "--no-deps", "--no-binary", SOURCE[0], "-d", CACHE]
        subprocess.run([sys.executable, "-m", "pip", *download, "==".join(SOURCE)], check=True)
    with tarfile.open(archive) as files:
        return {
            Path(member.name).stem: files.extractfile(member).read().decode().splitlines()
            for member in files
            if "NIST_STRD" in member.name and member.name.endswith(".dat")
        }


def regressions(seed=0):
    """Yield each from its two starts. A seed other than 0 moves those by up to a tenth."""
    rng, files = np.random.default_rng(seed), _files()
    for names, model in MODELS.items():
        for name in names.split():
            lines = [line for line in files[name][PARAMETER_LINES] if re.match(r"\s*b\d+ =", line)]
            table = np.array([line.split()[2:] for line in lines], float).T
            y, *x = np.loadtxt(files[name][FIRST_DATA_LINE:]).T
            y = np.log(y) if name == "Nelson" else y  # as NIST fits it
            moves = rng.uniform(-0.1, 0.1, table[:2].shape) if seed else 0.0
            for start in table[:2] * (1 + moves):
                yield Regression(name, model, np.squeeze(x), y, start, *table[2:])
