"""Markov fields for the tests, and how their estimates are judged."""

import numpy as np

import eqfree_mpi as ef

QUARTIC = "u^4/12 + u^2/4"
GROENEBOOM_MOMENTS, GROENEBOOM_VARIANCE = np.array([1.67350, 1, 1.13555, 1.67350]), 0.41837485


def random_chain(states, seed):
    random = np.random.default_rng(seed)
    rates = np.tril(random.uniform(0, 10 / states, (states, states)), -1)
    return ef.MarkovChain(np.sort(random.uniform(-1.5, 1.5, states)), rates)


def true_error(result):
    gaps = np.abs(result.generator - result.generator_lax).max(axis=(1, 2))
    return (gaps / result.generator_lax.max(axis=(1, 2))).max()
