"""Coagulation kernels for the tests."""

import numpy as np

# Written out again, in terms of the diameters.
KERNELS = {
    "constant": lambda x, y: 1 + 0 * x,
    "brownian": lambda x, y: 2 + (x / y) ** (1 / 3) + (y / x) ** (1 / 3),
    "free-molecular": lambda x, y: (x ** (1 / 3) + y ** (1 / 3)) ** 2 * ((x + y) / (x * y)) ** 0.5,
}
OWN = {
    "additive": np.add,
    "zero on the diagonal": lambda x, y: np.abs(np.sqrt(x) - np.sqrt(y)),
    "negative homogeneity": lambda x, y: 1 / x + 1 / y,
}


def power_product(total):
    return lambda x, y: (x * y) ** (total / 2)


def long_in_si(x, y):
    return np.where(np.maximum(x, y) <= 5.236e-13, 9.44e15 * (x**2 + y**2), 5780 * (x + y))
