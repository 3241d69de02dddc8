"""How many runs of a study must lie within their error estimates."""

import math

#: The confidence that `error_estimate` claims.
CONFIDENCE = 0.99


def fewest_within_claim(runs):
    """The expected count, less three binomial standard errors."""
    standard_error = math.sqrt(runs * CONFIDENCE * (1 - CONFIDENCE))
    return math.ceil(runs * CONFIDENCE - 3 * standard_error)
