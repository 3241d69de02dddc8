"""Score the package on generated problems: `make gauntlet [SEED=first] [COUNT=n] [KIND=name]`."""

import argparse
import csv
import logging
import os
import re
import time
import warnings

import numpy as np
from mpi4py import MPI

from gauntlet import coagulation, processes
from gauntlet.cases import JUDGES, Case, Grade
from gauntlet.conserving import ConservedCase
from gauntlet.curves import CurveCase
from gauntlet.cycle_branches import CycleBranchCase
from gauntlet.cycles import CycleCase
from gauntlet.fits import FitCase
from gauntlet.waves import WaveCase

KINDS = dict.fromkeys(JUDGES, Case) | coagulation.KINDS | {"processes": processes.Processes}
KINDS |= {"conserved": ConservedCase, "wave": WaveCase, "cycle": CycleCase}
KINDS |= {"cycle-branch": CycleBranchCase, "curve": CurveCase, "fit": FitCase}


def scores(kind, seeds, only, comm):
    """The ranks take the seeds in turn, and all get all scores."""
    own = []
    for seed in seeds[comm.rank :: comm.size]:
        if not re.search(only, (case := KINDS[kind](kind, seed)).title):
            continue
        own.append(score := case.score(MPI.COMM_SELF))
        if score.grade is not Grade.RIGHT or len(seeds) == 1:
            cost = f"{score.runs} runs" if score.runs else f"{score.seconds:.1f} s"
            print(
                f"{score.grade.value}: {score.title}; {cost}; {score.remark:.200}\n"
                f"    make gauntlet KIND={kind} SEED={seed} COUNT=1",
                flush=True,
            )
    # MPI's own wait would spin, and take a core from the ranks that still work.
    barrier = comm.Ibarrier()
    while not barrier.Test():
        time.sleep(0.05)
    return sorted(comm.allreduce(own), key=lambda score: score.seed)


def summary(kind, found):
    solvable = [score for score in found if score.solvable]
    counts = ", ".join(f"{sum(s.grade is g for s in solvable)} {g.value}" for g in Grade)
    seconds = sum(score.seconds for score in found)
    if not any(score.runs for score in found):
        lines = [f"{kind:<14}{counts}; {seconds:.0f} s with the judges", *_misses(found)]
        return "\n".join(lines)
    false = sum(score.grade is Grade.WRONG for score in found if not score.solvable)
    lines = [
        f"{kind:<14}{len(solvable)} solvable: {counts}; {false} certified of "
        f"{len(found) - len(solvable)} with no answer; {sum(s.runs for s in found)} runs; "
        f"{seconds:.0f} s"
    ]
    for noisy, words in enumerate(("without", "with")):
        if own := [score for score in solvable if score.noisy == noisy and score.runs]:
            runs, audits = np.array([(score.runs, score.audit_runs) for score in own]).T
            lines += [
                f"{'':<14}{words} noise, in the median: {np.median(runs):.0f} runs; "
                f"the audits add {np.median(audits / (runs - audits)):.0%}"
            ]
    return "\n".join([*lines, *_misses(found)])


def _misses(found):
    if not (misses := [miss for score in found if score.noisy for miss in score.misses]):
        return []
    groups = {kind: [z for own, z in misses if own == kind] for kind, _ in sorted(misses)}
    groups["all"] = [z for _, z in misses]
    figures = (f"{k} {np.sqrt(np.mean(np.square(z))):.2f} ({len(z)})" for k, z in groups.items())
    return [f"{'':<14}with noise, root mean square of miss over error: {', '.join(figures)}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--count", type=int, default=100, help="of each kind")
    parser.add_argument("--kind", choices=KINDS, nargs="*")
    parser.add_argument("--only", default="", help="a pattern that a case's title must have")
    parser.add_argument("--csv", help="a file for the score of each case")
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    warnings.simplefilter("ignore", RuntimeWarning)
    logging.basicConfig(level="INFO" if options.count == 1 else "ERROR", format="%(message)s")
    seeds = range(options.seed, options.seed + options.count)
    found = {kind: scores(kind, seeds, options.only, comm) for kind in options.kind or KINDS}
    if comm.rank == 0:
        print(*(summary(kind, own) for kind, own in found.items()), sep="\n")
        with open(options.csv or os.devnull, "w", newline="") as file:
            rows = (s._replace(grade=s.grade.value) for own in found.values() for s in own)
            csv.writer(file).writerows(rows)


main()
