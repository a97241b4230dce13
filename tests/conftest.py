"""Let the tests build sparse arrays in today's words on SciPy 1.11, which lacks them.

`test_architecture.py` makes sure that the package itself does not rely on this.
"""

from scipy import sparse

if not hasattr(sparse, "eye_array"):
    for new, old in ("eye_array", "eye"), ("diags_array", "diags"), ("block_array", "bmat"):

        def build(*args, old=old, format="csr", **keywords):
            return sparse.coo_array(getattr(sparse, old)(*args, **keywords)).asformat(format)

        setattr(sparse, new, build)
