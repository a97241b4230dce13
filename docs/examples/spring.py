"""Design the lightest coil spring for a load (Arora, *Introduction to Optimum Design*).

The variables are the wire's diameter and the coil's, in inches, and the number of active coils.
The best known design weighs 0.0126652.
"""

import scipy.optimize

from scipy_penalty import minimize


def weight(x):
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def margins(x):
    """Deflection, shear stress, surge frequency and outer diameter: each must be at least 0."""
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    return [
        coil**3 * turns / (71785 * wire**4) - 1,
        1 - shear,
        140.45 * wire / (coil**2 * turns) - 1,
        1 - (wire + coil) / 1.5,
    ]


problem = {
    "x0": [0.1, 0.5, 5.0],
    "bounds": [(0.05, 0.2), (0.25, 1.3), (2, 15)],
    "constraints": {"type": "ineq", "fun": margins},
}
results = {"SLSQP": scipy.optimize.minimize(weight, **problem)}
for method in "hyperbolic", "auglag", "barrier":
    results[method] = minimize(weight, method=method, **problem)

print(f"{'method':11} {'success':8} {'weight':>9} {'worst margin':>13} {'calls':>6}  design")
for method, result in results.items():
    worst = min(margins(result.x))
    print(
        f"{method:11} {result.success!s:8} {result.fun:9.7f} {worst:13.1e} {result.nfev:6}"
        f"  {result.x.round(4)}"
    )
