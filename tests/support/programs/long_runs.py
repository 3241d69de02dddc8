"""A long run of some kind. It signals itself in its rank's run of the given number."""

import logging
import os
import signal
import sys
from pathlib import Path

import eqfree_mpi as ef

sys.path.insert(0, str(Path(__file__).parents[1]))
from branches import DIAGRAMS
from invariant_models import Jam, Rotor, changed
from linear_models import Linear
from two_parameters import Cusp

kind, last_run = sys.argv[1], int(sys.argv[3])
options = {"tol": 1e-2, "output": sys.argv[2], "resume": True, "accept_changes": ["last_run"]}
logging.basicConfig(level="INFO")
model = {
    "branch": lambda: DIAGRAMS["logistic"](True).model,
    "projective": lambda: Linear([[-0.002]], noise=0.003),
    "wave": lambda: changed(Jam(), sensitivity=1.8, noise=0.01, step=1.0),
    "cycle": lambda: changed(Rotor(), noise=0.1, step=0.4, burst_time=2.0),
    "cycles": lambda: changed(Rotor(), noise=0.1, step=0.6, burst_time=2.0),
    "curve": lambda: changed(Cusp(), noise=0.1),
}[kind]()
lift, runs = model.lift, iter(range(1, 10**9))


def counted(*arguments):
    if next(runs) == last_run:
        os.kill(os.getpid(), signal.SIGUSR1)
    return lift(*arguments)


model.lift = counted
try:
    if kind == "branch":
        ef.continuation(model, "p", (2.5, 3.5), **options)
    elif kind == "wave":
        options |= {"tol": 3e-2, "conserved": [[1] * 20 + [0] * 20]}
        ef.fixed_point(model, symmetry="ring", fields=2, **options)
    elif kind == "cycle":
        ef.periodic_orbit(model, period=5, segments=3, **options | {"tol": 3e-2})
    elif kind == "cycles":
        ef.continuation(model, "p", (0.45, 0.5), period=5, **options | {"tol": 5e-2})
    elif kind == "curve":
        ef.continuation(model, *model.plane, through=model.fold, **options)
    else:
        ef.integrate(model, [500, 1000], projective="rk2", **options)
except ef.Interrupted:
    sys.exit(75)
