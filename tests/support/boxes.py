"""Boxes with growth, nucleation and breakup whose answers are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

import eqfree_mpi as ef


class Known(NamedTuple):
    initial: object
    times: list
    options: dict
    #: From the time and the sizes to the number and the mass below each.
    below: Callable

    def evolve(self, **options):
        return ef.evolve(self.initial, self.times, **self.options | options)

    def error(self, result):
        """The largest of both distributions and, as shares, of both totals."""
        errors = []
        for row, time in enumerate(result.time):
            below = np.array(self.below(time, np.append(result.size, 1e200)))
            errors += [
                np.abs(
                    [result.number_cdf[row], result.mass_cdf[row]] - below[:, :-1] / below[:, -1:]
                ).max(),
                np.abs([result.number[row], result.mass[row]] / below[:, -1] - 1).max(),
            ]
        return max(errors)


def exponential(number, mass, size):
    scaled = size * number / mass
    return number * -np.expm1(-scaled), mass * special.gammainc(2, scaled)


def breakup(times=(1, 10)):
    """At the rate s, into two uniform pieces."""
    options = {"kernel": "none", "breakup": lambda s: s}
    return Known("exponential", list(times), options, lambda t, s: exponential(1 + t, 1, s))


def breakup_and_collisions(strength=2.0, times=(0.5, 3)):
    def below(time, size):
        root = np.sqrt(2 * strength)
        tanh = np.tanh(root * time / 2)
        return exponential(root * (1 + root * tanh) / (root + tanh), 1, size)

    options = {"kernel": "constant", "breakup": lambda s: strength * s}
    return Known("exponential", list(times), options, below)


def growth_and_collisions(rate=0.5, times=(1, 4)):
    options = {"kernel": "constant", "growth": lambda s: rate * s}
    return Known(
        "exponential",
        list(times),
        options,
        lambda t, s: exponential(2 / (2 + t), np.exp(rate * t), s),
    )


def nucleation(growth=3.0, loss=0.2, hours=(2, 10), rate=lambda hour: 10 + 0 * hour, **options):
    """At 1.5 nm, with the growth in nm/h and the loss in 1/h."""

    def below(time, size):
        age = np.linspace(0, time / 3600, 200_001)
        diameter, number = 1.5 + growth * age, 3600 * rate(age[-1] - age) * np.exp(-loss * age)
        sums = integrate.cumulative_trapezoid(
            [number, number * np.pi / 6 * diameter**3], age, initial=0
        )
        return [np.interp(np.cbrt(6 / np.pi * size), diameter, each) for each in sums]

    own = {"kernel": "none", "nucleation": "10/cm3/s", "nucleation_size": "1.5nm"}
    own |= {"growth": f"{growth}nm/h", "loss": f"{loss}/h"}
    return Known(None, [f"{hour}h" for hour in hours], own | options, below)


def varying_nucleation(rate, growth=3.0, loss=0.2, hours=(8, 12, 20)):
    """The rate is a function of the hour."""
    return nucleation(growth, loss, hours, rate, nucleation=lambda time: rate(time / 3600))


def evaporation(rate=0.3, times=(1, 3)):
    """The diameter falls at a constant rate, and the smallest particles vanish."""

    def below(time, size):
        diameter = np.linspace(0, 6, 100_001)
        start = diameter + rate * time
        number = np.pi / 2 * start**2 * np.exp(-np.pi / 6 * start**3)
        sums = integrate.cumulative_trapezoid(
            [number, number * np.pi / 6 * diameter**3], diameter, initial=0
        )
        return [np.interp(np.cbrt(6 / np.pi * size), diameter, each) for each in sums]

    return Known("exponential", list(times), {"kernel": "none", "growth": -rate}, below)


def breakup_of_one_size(times=(0.5, 3)):
    """Ziff and McGrady's solution: n = e^(−t) δ(s − 1) + e^(−ts) (2t + t²(1 − s))."""

    def below(time, size):
        s = np.linspace(0, 1, 100_001)
        number = np.exp(-time * s) * (2 * time + time**2 * (1 - s))
        sums = integrate.cumulative_trapezoid([number, number * s], s, initial=0)
        return [np.interp(size, s, each) + np.exp(-time) * (size >= 1) for each in sums]

    return Known("monodisperse", list(times), {"kernel": "none", "breakup": lambda s: s}, below)


def outlet(largest=4.0, times=(0.5, 2)):
    """Sizes grow as exp(t), and leave at the largest."""

    def below(time, size):
        return exponential(1, np.exp(time), np.minimum(size, largest))

    options = {"kernel": "none", "growth": lambda s: s, "max_size": largest}
    return Known("exponential", list(times), options, below)


def jump_of_growth(edge=2.0, before=1.0, after=0.4, times=(0.5, 1.5)):
    """The logarithm of a size grows at one rate below the edge, and at another above it."""

    def below(time, size):
        start = np.linspace(-16, 4, 200_001)
        passing = np.clip((np.log(edge) - start) / before, 0, time)
        now = start + before * passing + after * (time - passing)
        amounts = np.exp(start - np.exp(start)) * np.exp([0 * now, now])
        sums = integrate.cumulative_trapezoid(amounts, start, initial=0)
        return [np.interp(np.log(size), now, each) for each in sums]

    options = {"kernel": "none", "growth": lambda s: s * np.where(s < edge, before, after)}
    return Known("exponential", list(times), options, below)


def jump_of_loss(edge=2.0, rate=1.0, times=(0.5, 1.5)):
    """Only the sizes above the edge are lost."""

    def below(time, size):
        small, whole = (np.array(exponential(1, 1, x)) for x in (np.minimum(size, edge), size))
        return small + (whole - small) * np.exp(-rate * time)

    options = {"kernel": "none", "loss": lambda s: rate * (s > edge)}
    return Known("exponential", list(times), options, below)


def varying_rates(times=(1, 3)):
    """K = 1 + cos t, and sizes grow at the rate sin t, which turns to evaporation."""

    def below(time, size):
        return exponential(2 / (2 + time + np.sin(time)), np.exp((1 - np.cos(2 * time)) / 2), size)

    options = {"kernel": "constant", "rate": lambda t: 1 + np.cos(t)}
    options["growth"] = lambda s, t: s * np.sin(2 * t)
    return Known("exponential", list(times), options, below)


def daylight(hour):
    return 10 * np.sin(np.pi * (np.clip(hour, 6, 14) - 6) / 8) ** 2 * (hour < 14)


def day_of_nucleation(times="0:24h:2h", **options):
    """Over a background aerosol, under Fuchs' kernel."""
    background = ef.lognormal([(1500, 60, 1.6), (300, 180, 1.5)])
    own = {"nucleation": lambda time: daylight(time / 3600), "nucleation_size": "1.5nm"}
    return ef.evolve(background, times, kernel="fuchs", growth="3nm/h", **own | options)


def imbalance(result):
    """Of the mass, as a share of all that has been in the box."""
    gained = result.total_mass + result.mass_added + result.mass_grown
    return (
        np.abs(result.mass + result.mass_lost - gained).max()
        / (result.total_mass + result.mass_added + abs(result.mass_grown)).max()
    )


class Counted(Known):
    """Only its totals are known: `below` takes the time alone."""

    def error(self, result):
        totals = np.array([self.below(time) for time in result.time]).T
        return np.abs([result.number, result.mass] / totals - 1).max()


def narrow_fragments(share=0.03, width=0.005, end=2.0):
    """At the rate s, two pieces of any sizes give N = 1 + t."""

    def fragments(x):
        peaks = sum(np.exp(-(((x - at) / width) ** 2) / 2) for at in (share, 1 - share))
        return peaks / width / np.sqrt(2 * np.pi)

    options = {"kernel": "none", "breakup": lambda s: s, "fragments": fragments}
    return Counted("exponential", [end], options, lambda t: (1 + t, 1))


def chipped_fragments(share=0.01, end=2.0):
    """The same, for a chip of up to this share. Its density jumps twice."""
    options = {"kernel": "none", "breakup": lambda s: s}
    options["fragments"] = lambda x: (np.minimum(x, 1 - x) < share) / share
    return Counted("exponential", [end], options, lambda t: (1 + t, 1))


def brief_pulse(middle=20.0, width=3.0, form="function", end=86400.0):
    """It doubles the number, with particles of size 0.1."""

    def bump(time):
        return np.exp(-(((time - middle) / width) ** 2)) / width / np.sqrt(np.pi)

    def source(size, time):
        return bump(time) * np.exp(-size / 0.1) * size / 0.01

    table = {"Time": middle + width * np.array([-1, 0, 1]), "J": [0, 1 / width, 0]}
    options = {"nucleation": table if form == "table" else bump, "nucleation_size": 0.1}
    options, mass = ({"source": source}, 1.2) if form == "source" else (options, 1.1)
    return Counted("exponential", [end], options | {"kernel": "none"}, lambda t: (2, mass))


def steady_loss_of_volume(speed=1.0, times=(1, 4)):
    """The exponential only falls, as what is left of it moves down."""
    options = {"kernel": "none", "growth": lambda size: -speed + 0 * size}
    return Known(
        "exponential", list(times), options, lambda t, s: exponential(*[np.exp(-speed * t)] * 2, s)
    )


def regrowth(lost=0.7, gained=0.7, turn=1.0, end=2.0):
    """The cube root of the size falls by `lost` until the turn, and then rises by `gained`."""

    def growth(size, time):
        return 3 * size ** (2 / 3) * (-lost / turn if time < turn else gained / (end - turn))

    def below(time, size):
        root = np.linspace(lost, 4, 20001)
        number, new = 3 * root**2 * np.exp(-(root**3)), (root - lost + gained) ** 3
        sums = (integrate.cumulative_trapezoid(x, root, initial=0) for x in (number, number * new))
        return [np.interp(size, new, each) for each in sums]

    return Known("exponential", [end], {"kernel": "none", "growth": growth}, below)
