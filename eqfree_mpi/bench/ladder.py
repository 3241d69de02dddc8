"""Racing to a given true error. Each side climbs a ladder of settings, from the cheapest up, and
keeps the first at which its median error over the seeds is within the goal."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

INDENT = " " * 14


class Lap(NamedTuple):
    """One run: its processor time and its true error."""

    seconds: float
    error: float


class Standing(NamedTuple):
    """A side's result. `name` begins with the side's own, and then gives its settings."""

    name: str
    seconds: float
    error: float

    @property
    def short_name(self) -> str:
        return self.name.split()[0].rstrip(",")


#: A side at one setting, as a function of the seed.
Setting = Callable[[int], Lap]
Ladder = dict[str, Setting]


def climb(ladder: Ladder, goal: float, seeds: Sequence[int]) -> tuple[str, Setting, float]:
    """The first setting that reaches the goal, or else the last; and its median error."""
    for name, setting in ladder.items():  # noqa: B007
        error = float(np.median([setting(seed).error for seed in seeds]))
        if error <= goal:
            break
    return name, setting, error


def contest(
    ladders: Sequence[Ladder], goal: float, seeds: Sequence[int], timed_seeds: Sequence[int]
) -> list[Standing]:
    """Climbing warms every side up. The chosen settings then take turns, for their median times."""
    chosen = [climb(ladder, goal, seeds) for ladder in ladders]
    turns = [[setting(seed).seconds for _, setting, _ in chosen] for seed in timed_seeds]
    return [
        Standing(name + " (short of the goal)" * (error > goal), seconds, error)
        for (name, _, error), seconds in zip(chosen, np.median(turns, axis=0), strict=True)
    ]


def show(opponents: Sequence[Standing], ours: Sequence[Standing]) -> None:
    for side in opponents:
        show_side(side)
    for side in ours:
        show_side(side)
        for other in opponents:
            show_ratio(side.seconds, other.seconds, other.short_name)


def show_side(side: Standing) -> None:
    print(f"{INDENT}{side.name}: error {side.error:.1e} in {rounded(side.seconds)} s", flush=True)


def show_ratio(ours: float, theirs: float, whose: str) -> None:
    if ours <= theirs:
        print(f"{INDENT}    wins: {rounded(theirs / ours)} times as soon as {whose}")
    else:
        print(f"{INDENT}    loses: {rounded(ours / theirs)} times as long as {whose}")


def rounded(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, trim="-")
