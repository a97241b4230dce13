"""Workers get what a script defines, although they cannot import it."""

import subprocess
import sys

SCRIPT = """
import functools
from scipy_penalty import minimize

@functools.lru_cache(maxsize=1)
def simulate(*x):
    return x[0] + x[1], 2 - x[0] ** 2 - x[1] ** 2

if __name__ == "__main__":
    disc = {"type": "ineq", "fun": lambda x: simulate(*x)[1]}
    result = minimize(lambda x: simulate(*x)[0], [0, 1], constraints=disc, options={"workers": 2})
    print(result.success, round(result.fun, 4))
"""


def test_a_cached_simulation_in_a_script_reaches_the_workers(tmp_path):
    (script := tmp_path / "model.py").write_text(SCRIPT)
    finished = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert finished.stdout == "True -2.0\n", finished.stderr
