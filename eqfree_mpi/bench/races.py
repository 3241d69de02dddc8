"""All the races of `evolve` against other solvers, on one core and by processor time."""

from eqfree_mpi.bench import peers, sectional_race, shock_race, weighted_race
from eqfree_mpi.bench.cases import CLOUD, URBAN
from eqfree_mpi.parallel.agreement import Comm


def report(pysdm_python: str | None, partmc_python: str | None, alone: Comm, full: bool) -> None:
    """Both peers are started first, so that a missing one is refused before any work."""
    with (
        peers.started("pysdm", pysdm_python) as pysdm,
        peers.started("partmc", partmc_python) as partmc,
    ):
        sectional_race.report(partmc, alone, with_particles=full)
        if pysdm:
            shock_race.report(pysdm, alone)
        if pysdm or partmc:
            weighted_race.report(URBAN, pysdm, partmc, alone)
        if pysdm:
            weighted_race.report(CLOUD, pysdm, partmc, alone)
        for flag, peer in (("pysdm", pysdm), ("partmc", partmc)):
            if not peer:
                print(f"{peers.PACKAGES[flag]:14}give --{flag} to race it")
