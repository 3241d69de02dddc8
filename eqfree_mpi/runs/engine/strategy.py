"""How to look for a fixed point."""

import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from eqfree_mpi.errors import InputError, check_choice, check_whole
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.snes import NewtonStep

METHODS = ("newton", "renormalize")


class Strategy(NamedTuple):
    """How to look, and how many eigenvalues to measure afterwards."""

    method: str
    petsc_options: list[str]
    eigenvalues: int

    def settings(self) -> dict[str, Any]:
        # So that a wrong option is refused before any file is touched.
        self.newton_step()
        return {
            "method": self.method,
            "petsc_options": shlex.join(self.petsc_options),
            "eigenvalue_count": self.eigenvalues,
        }

    def newton_step(self) -> NewtonStep | None:
        return NewtonStep(self.petsc_options) if self.method == "newton" else None


def check_strategy(method: str, petsc_options: str | Sequence[str], eigenvalues: int) -> Strategy:
    check_choice("method", method, METHODS)
    words = shlex.split(petsc_options) if isinstance(petsc_options, str) else list(petsc_options)
    if words and method != "newton":
        raise InputError(f"the PETSc option {words[0]} applies to the method newton only")
    return Strategy(method, words, check_whole("eigenvalues", eigenvalues, 0, MOST_EIGENVALUES))
