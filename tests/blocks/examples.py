"""What the tests of blocks share: the two routes, and the parts of the smallest problems."""

ROUTES = ["auto", "decomposition"]


def square(z):
    return z @ z


def equal(fun):
    return {"type": "eq", "fun": fun}


def positive(fun):
    return {"type": "ineq", "fun": fun}


LINE = equal(lambda x: 2 * x[0] + x[1] - 1)
