"""Draw the picture of docs/tools.md: `python docs/images/draw_comparison.py`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from scipy_penalty import compare

disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
table = compare(rosen, [-1.2, 1], jac=rosen_der, constraints=disc)

figure = Figure(figsize=(11, 4.6), layout="constrained")
left, right = figure.subplots(1, 2)
table.plot(left)
table.plot_paths(right)
figure.savefig(Path(__file__).with_name("comparison.png"), dpi=100)
