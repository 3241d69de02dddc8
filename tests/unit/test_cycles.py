"""The parts of `periodic_orbit`, and its checks of the input."""

import numpy as np
import pytest
from invariant_models import Rotor, changed
from oscillators import Tethered

import eqfree_mpi as ef
from eqfree_mpi.solvers.cycles.first_loop import CoarsePath, best_return
from eqfree_mpi.solvers.cycles.peaks import SampledCycle
from eqfree_mpi.solvers.cycles.waveform import Waveform, turns


def circling(angles, split=0.0):
    return (
        np.column_stack([np.cos(angles), np.sin(angles)])
        * (1 + split * np.cos(angles / 2))[:, None]
    )


@pytest.mark.parametrize(
    ("count", "split", "found"), [(1, 0, 1), (2, 0, 2), (7, 0, 7), (2, 1e-3, 1)]
)
def test_a_cycle_that_is_gone_round_again_is_told_from_a_doubled_one(count, split, found):
    states = circling(2 * np.pi * count * np.arange(240) / 240, split)
    assert turns(Waveform(states, 0 * states, 1e-4, 1e-4), 1e-4) == found


@pytest.mark.parametrize(("guess", "period"), [(5, 2 * np.pi), (12, 4 * np.pi)])
def test_the_guess_chooses_between_a_cycle_and_its_double(guess, period):
    times = np.arange(0, 26, 0.1)
    found = best_return(CoarsePath(times, circling(times, 0.05)), 0.0, guess)
    assert found.period == pytest.approx(period, 1e-2)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_for_extremes_finds_a_narrow_peak_and_does_not_overshoot_a_jump(seed):
    offset, sharpness = np.random.default_rng(seed).uniform([0, 1], [7, 200])

    def states(phases):
        angles = np.pi * phases / 2 + offset
        peak = 1 / (1 + sharpness * (1 - np.cos(angles)))
        return np.column_stack([peak, np.tanh(30 * np.sin(angles))])

    course = SampledCycle.of(phases := np.arange(1, 25) / 6, states(phases), 0.0)
    while len(new := course.wanted(1e-5)):
        course = course.with_states(new, states(new))
    np.testing.assert_allclose(course.states.max(axis=0), 1, atol=1e-5)
    # Even phases would have to be some ten thousand.
    assert len(course.phases) < 500


class Rigid(Rotor):
    def evolve(self, realization, time, random):
        assert time == 1, "only whole bursts"
        return realization


def test_a_simulator_that_refuses_parts_of_a_burst_is_quoted():
    with pytest.raises(ef.RunError, match="only whole bursts"):
        ef.periodic_orbit(Rigid(), period=5)


class Rescaled(Rotor):
    def rescale(self, measures):
        return measures


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (Rotor(), {"period": 0}, "period must lie between"),
        (Rotor(), {"period": 1e9}, "times the model's burst_time"),
        (Rotor(), {"segments": 1}, "segments must be a whole number from 2"),
        (Rotor(), {"method": "renormalize"}, "only the method newton"),
        (Rescaled(), {}, "has a `rescale`"),
        (changed(Rotor(), start=[1.0], rate=np.negative), {}, "from 2 to 256 numbers"),
        (Tethered(), {"conserved": [[1, 1, 1], [0, 0, 1]]}, "two components"),
    ],
)
def test_bad_input_is_named(model, options, words):
    with pytest.raises(ef.InputError, match=words):
        ef.periodic_orbit(model, **{"period": 5} | options)
