"""Witness runs: a few of the runs that a job has made, which a resume repeats.

They show an edit by its effect, wherever it hides. So they are chosen to lie far apart among the
states and parameter values that the job has visited.
"""

from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.user.calls import Burst, Realization

#: Besides the first run and the latest. Each costs a run at every resume. With fewer, a branch or
#: a course would have little more than its ends checked.
MAX_SPREAD = 5
#: The most runs that a resume repeats. The first run is among its trials anyway.
MAX_REPEATED = MAX_SPREAD + 1
#: They are chosen from so many candidates, which a checkpoint holds. With fewer, the ends of a
#: branch would be missed by more. A large state has fewer, to keep them within so many numbers.
MAX_CANDIDATES, MAX_NUMBERS = 24, 2**18

#: Witnesses as a file holds them: arrays by name, with a row for each witness.
Columns = dict[str, Any]


class Witness(NamedTuple):
    run: Realization
    measures: Array
    #: A digest of the processors and libraries that made the run; 0 if the ranks' differed.
    platform: int
    #: The number of ranks that shared the run.
    team_size: int = 1
    #: In a file: what the model's `rescale`, if it has one, made of the measures, over the scale.
    rescaled: Array | None = None


class Witnesses:
    """Holds candidates, as the extent of the work is not known before its end. They depend only
    on the order of the batches, and so not on the number of ranks."""

    def __init__(self, kept: list[Witness], scale: Array) -> None:
        """`kept` is the first run alone, or an earlier list of `all` or `chosen`."""
        self.latest, self._scale = kept[-1], scale
        self._room = 1 + int(np.clip(MAX_NUMBERS // len(scale), MAX_SPREAD, MAX_CANDIDATES))
        self._keep(kept[:-1] or kept)

    def all(self) -> list[Witness]:
        """The first run, the other candidates, and the latest run."""
        return [*self._candidates, self.latest]

    def chosen(self) -> list[Witness]:
        """The first and the latest; and between them, each the farthest from those before."""
        picked, gaps = [0], np.minimum(*map(self._distances, (self._candidates[0], self.latest)))
        while len(picked) <= MAX_SPREAD and gaps.max() > 0:
            picked.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, self._apart[picked[-1]])
        return [*(self._candidates[k] for k in picked), self.latest]

    def consider_latest(self) -> None:
        """Make it a candidate, if there is room or it lies further apart than the closest two."""
        kept, gap = list(self._candidates), self._distances(self.latest).min()
        if len(kept) >= self._room:
            # Of the closest pair, the one that is closer to a third goes, so the extremes stay.
            nearest = np.sort(self._apart, axis=1)[:, 1:3]
            crowded = 1 + int(np.lexsort(nearest[1:].T[::-1])[0])
            if gap <= nearest[crowded, 0]:
                return
            del kept[crowded]
        if gap > 0:
            self._keep([*kept, self.latest])

    def _keep(self, candidates: list[Witness]) -> None:
        self._candidates = candidates
        self._states = np.array([each.run.burst.state for each in candidates]) / self._scale
        self._places = np.array([np.ravel(each.run.burst.parameter or 0.0) for each in candidates])
        self._extent = max(np.ptp(self._states, axis=0).max(), 1.0)
        self._apart = np.array([self._distances(each) for each in candidates])

    def _distances(self, witness: Witness) -> Array:
        """To each candidate. The parameter's interval counts as much as the states' extent."""
        burst = witness.run.burst
        of_states = np.abs(self._states - burst.state / self._scale).max(axis=1) / self._extent
        of_places = np.abs(self._places - np.ravel(burst.parameter or 0.0)).max(axis=1)
        return np.asarray(of_states + of_places)


def to_columns(witnesses: list[Witness]) -> Columns:
    runs = [each.run for each in witnesses]
    bursts = [run.burst._replace(parameter=run.burst.parameter or np.nan) for run in runs]
    columns = dict(zip(Burst._fields, map(np.array, zip(*bursts, strict=True)), strict=True))
    if witnesses[0].rescaled is not None:
        columns["rescaled"] = np.array([each.rescaled for each in witnesses])
    return columns | {
        "particles": np.array([run.particles for run in runs]),
        "key": np.array([run.key for run in runs], np.uint64),
        "measures": np.array([each.measures for each in witnesses]),
        "platform": np.array([each.platform for each in witnesses], np.uint64),
        "team_size": np.array([each.team_size for each in witnesses]),
    }


def from_columns(columns: Columns) -> list[Witness]:
    witnesses = []
    for values in zip(*columns.values(), strict=True):
        row = {n: v if v.ndim else v.item() for n, v in zip(columns, values, strict=True)}
        if np.ndim(place := row["parameter"]):
            row["parameter"] = tuple(place.tolist())
        elif np.isnan(place):
            row["parameter"] = None
        burst = Burst(*(row[name] for name in Burst._fields))
        run = Realization(burst, row["particles"], row["key"])
        optional = row.get("team_size", 1), row.get("rescaled")
        witnesses.append(Witness(run, row["measures"], row["platform"], *optional))
    return witnesses
