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
