"""What `warm_start` saves in model predictive control. Prints the table of docs/options.md.

    python -m benchmarks.warm_start

A controller steers a Van der Pol oscillator to rest. At each tick it plans the next inputs under
limits on the input and the velocity, applies the first, and plans again from the disturbed state.
"""

import time
from dataclasses import dataclass

import numpy as np

from scipy_penalty import minimize

SOLVES = 50
HORIZON = 15  # inputs in a plan
TICK = 0.2  # seconds
START = (1.5, 0.0)  # position and velocity
LEAST_VELOCITY = -0.5
MOST_INPUT = 1.5
INPUT_WEIGHT = 0.1
DISTURBANCE = 0.01  # standard deviation of the push on the state at each tick


def advance(state, push):
    """Return the next state, and its derivative by the present one."""
    position, velocity = state
    pull = (1 - position**2) * velocity - position + push
    slopes = [[0, 1], [-2 * position * velocity - 1, 1 - position**2]]
    return state + TICK * np.array([velocity, pull]), np.eye(2) + TICK * np.array(slopes)


def planning_problem(state, with_gradients):
    """Return the arguments of `minimize` for a plan from this state."""
    latest = {}

    def simulate(inputs):
        if latest.get("inputs") != inputs.tobytes():
            now, slopes, states, all_slopes = state, np.zeros((2, HORIZON)), [], []
            for k, push in enumerate(inputs):
                now, carry = advance(now, push)
                slopes = carry @ slopes
                slopes[1, k] += TICK
                states.append(now)
                all_slopes.append(slopes)
            latest.update(inputs=inputs.tobytes(), path=(np.array(states), np.array(all_slopes)))
        return latest["path"]

    def cost(inputs):
        return np.sum(simulate(inputs)[0] ** 2) + INPUT_WEIGHT * inputs @ inputs

    def gradient(inputs):
        return 2 * np.einsum("ks,ksj->j", *simulate(inputs)) + 2 * INPUT_WEIGHT * inputs

    speed = {"type": "ineq", "fun": lambda inputs: simulate(inputs)[0][:, 1] - LEAST_VELOCITY}
    problem = {"fun": cost, "constraints": speed, "bounds": [(-MOST_INPUT, MOST_INPUT)] * HORIZON}
    if with_gradients:
        problem["jac"], speed["jac"] = gradient, lambda inputs: simulate(inputs)[1][:, 1]
    return problem


@dataclass
class Loop:
    evaluations: int = 0  # of the objective and of its gradient, where that is given
    steps: int = 0
    solved: int = 0
    seconds: float = 0.0
    cost: float = 0.0  # the sum of the plans' values, which shows that the answers agree


def control(method, start, with_gradients=True):
    """Run the loop. `start` is "cold" (zeros), "plan" (the last, shifted) or "warm" (both)."""
    random, loop = np.random.default_rng(0), Loop()
    state, guess, earlier = np.array(START), np.zeros(HORIZON), None
    for _ in range(SOLVES):
        options = {"warm_start": earlier} if start == "warm" else {}
        problem = planning_problem(state, with_gradients)
        began = time.process_time()
        earlier = minimize(x0=guess, method=method, options=options, **problem)
        loop.seconds += time.process_time() - began
        loop.evaluations += earlier.nfev + earlier.njev * with_gradients
        loop.steps += earlier.nit
        loop.solved += earlier.success
        loop.cost += earlier.fun
        state = advance(state, earlier.x[0])[0] + random.normal(0, DISTURBANCE, 2)
        if start != "cold":
            guess = np.r_[earlier.x[1:], earlier.x[-1]]
    return loop


def main():
    print("| Method | Solved | Cold | Last plan as `x0` | That and `warm_start` | Share of cold |")
    print("|---|---|---|---|---|---|")
    for method in "hyperbolic", "auglag", "barrier":
        loops = [control(method, start) for start in ("cold", "plan", "warm")]
        solved = f"{sum(loop.solved for loop in loops)} of {SOLVES * len(loops)}"
        counts = " | ".join(f"{loop.evaluations:,}" for loop in loops)
        share = loops[-1].evaluations / loops[0].evaluations
        print(f"| {method} | {solved} | {counts} | {share:.2f} |")


if __name__ == "__main__":
    main()
