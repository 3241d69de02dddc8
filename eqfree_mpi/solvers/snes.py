"""One Newton–GMRES step with an Armijo line search, by PETSc's SNES and KSP.

PETSc's objects live on rank 0 alone. The work is in the products, and each of those is an evolver
call on all ranks.
"""

import atexit
import ctypes
import logging
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.parallel import stack
from eqfree_mpi.solvers.verdicts import Status, Verdict

log = logging.getLogger(__name__)

#: Our options have this prefix in PETSc's database, so that a model's own solvers see none.
PREFIX = "eqfree_"
_OF_A_SOLVER = re.compile(r"(snes|ksp|pc|npc|mat)_.*")
_PRINTING = re.compile(r"monitor|view|converged_r")
#: The user's options override these. Products are good to a few per cent, so GMRES need not be
#: better, and a solve that stops short still gives a useful direction.
DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "bt",
    "snes_linesearch_order": "2",
    "snes_linesearch_max_it": "4",
    "snes_max_it": "60",
    "snes_max_linear_solve_fail": "1000",
    "snes_rtol": "0",
    "snes_stol": "0",
    "ksp_type": "gmres",
    "ksp_rtol": "0.05",
    "ksp_max_it": "15",
    "pc_type": "lu",
}


class Outcome(NamedTuple):
    move: Array
    krylov_iterations: int
    #: Whether PETSc took no step.
    refused: bool = False
    #: If that was because a convergence test of the user's options was met.
    verdict: Verdict | None = None


class NewtonStep:
    """Options are those of PETSc's database, and `options`, as words of a command line."""

    def __init__(self, options: Sequence[str] = ()) -> None:
        self._options = _pairs(options)
        self._log_view = self._options.pop("log_view", None)
        #: The options that no solve has read so far.
        self._unread, self._rehearsing = set(self._options), True
        try:
            with self._snes({}) as snes:
                #: -snes_max_it limits the steps of the whole run, as each is a solve of its own.
                self.max_steps = int(snes.getTolerances()[3])
            self._rehearse()
            self._rehearsing = False
        except stack.petsc().Error as error:
            lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()]
            lines = [line for line in lines if line and "() at " not in line]
            raise InputError(
                f"PETSc refused the options {shlex.join(options) or 'of PETSC_OPTIONS'}: "
                f"{lines[-1]}. The Jacobian is matrix-free, with no transpose, and its "
                "preconditioner is dense"
            ) from None

    def __call__(
        self,
        residual: Callable[[Array], Array],
        product: Callable[[Array], Array],
        size: int,
        preconditioner: Array | None = None,
        offset: Array | float = 0.0,
        **defaults: object,
    ) -> Outcome:
        """Step from 0 towards a root of offset + residual(move), whose Jacobian at 0 `product`
        applies. `defaults` are options for this step, which the user's still override."""
        petsc, callbacks = stack.petsc(), _Callbacks(residual, product, offset)
        if self._log_view is not None and not self._rehearsing:
            _log_until_exit(self._log_view)
        shell = petsc.Mat().createPython([size, size], callbacks, comm=petsc.COMM_SELF)
        shell.setUp()
        if preconditioner is None:
            # The caller has preconditioned the problem. Any -pc_type can factor the identity.
            defaults["pc_type"] = "none"
            index = np.arange(size + 1, dtype=petsc.IntType)
            entries = index, index[:-1], np.ones(size)
            matrix = petsc.Mat().createAIJ([size, size], csr=entries, comm=petsc.COMM_SELF)
        else:
            array = preconditioner.copy(order="F")
            matrix = petsc.Mat().createDense([size, size], array=array, comm=petsc.COMM_SELF)
        matrix.assemble()
        move, value = shell.createVecs()
        move.set(0)
        try:
            with self._snes(defaults) as snes:
                snes.setTolerances(max_it=1)
                snes.setFunction(callbacks.function, value)
                snes.setJacobian(lambda *arguments: None, shell, matrix)
                snes.solve(None, move)
                if callbacks.error:
                    raise callbacks.error
                reason, krylov = snes.getConvergedReason(), snes.getLinearSolveIterations()
                if snes.getIterationNumber() > 0:
                    return Outcome(move.array_r.copy(), krylov)
                # PETSc's reasons for convergence are positive.
                stopped = Status.SNES_STOPPED.verdict(reason=_name(reason)) if reason > 0 else None
                return Outcome(np.zeros(size), krylov, refused=True, verdict=stopped)
        finally:
            for item in (move, value, shell, matrix):
                item.destroy()
            while self._unread and not self._rehearsing:
                log.warning("PETSc did not use the option -%s; is it misspelt?", self._unread.pop())

    def _rehearse(self) -> None:
        """Some options fail only in a solve. That must not be after hours of sampling."""
        if self._options or any(map(_OF_A_SOLVER.fullmatch, stack.petsc().Options().getAll())):
            matrix = np.eye(3) + np.tri(3) / 4
            for preconditioner in (None, np.eye(3)):
                self(matrix.dot, matrix.dot, 3, preconditioner, offset=1.0)

    @contextmanager
    def _snes(self, defaults: dict[str, object]) -> Iterator[Any]:
        """A solver with our options set; the database is left as it was found."""
        petsc = stack.petsc()
        database = petsc.Options()
        given = {
            name: value for name, value in database.getAll().items() if _OF_A_SOLVER.fullmatch(name)
        }
        chosen = {
            name: str(value or "")
            for name, value in (
                {k: str(v) for k, v in (DEFAULTS | defaults).items()} | given | self._options
            ).items()
            if not (self._rehearsing and _PRINTING.search(name))
        }
        snes = petsc.SNES().create(petsc.COMM_SELF)
        try:
            for name, value in chosen.items():
                database.setValue(PREFIX + name, value or None)
            snes.setOptionsPrefix(PREFIX)
            snes.setFromOptions()
            yield snes
        finally:
            snes.destroy()
            self._unread = {name for name in self._unread if not _was_read(PREFIX + name)}
            for name in chosen:
                database.delValue(PREFIX + name)


class _Callbacks:
    """Keeps exceptions out of PETSc, whose versions differ in what they do with one."""

    def __init__(
        self,
        residual: Callable[[Array], Array],
        product: Callable[[Array], Array],
        offset: Array | float,
    ) -> None:
        self.error: Exception | None = None
        self.function, self.mult = self._guarded(residual, offset), self._guarded(product, 0.0)

    def _guarded(self, function: Callable[[Array], Array], offset: Array | float) -> Any:
        def callback(caller: Any, argument: Any, value: Any) -> None:
            # After an error, NaN makes PETSc give up without another evolver call.
            value.array[:] = np.nan
            if self.error is None:
                try:
                    value.array[:] = offset + function(argument.array_r.copy())
                except Exception as error:
                    self.error = error

        return callback


def _pairs(words: Sequence[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    name = None
    for word in words:
        if word[:1] == "-" and word[1:2].isalpha():
            name = word[1:]
            options[name] = ""
        elif name is not None:
            options[name], name = word, None
        else:
            raise InputError(f"{word!r} is not a PETSc option, nor the value of one")
    return options


def _name(reason: int) -> str:
    names = vars(stack.petsc().SNES.ConvergedReason)
    return next((name for name in names if names[name] == reason), str(reason))


def _was_read(name: str) -> bool:
    """Older versions of petsc4py do not wrap this function."""
    used = ctypes.c_int(0)
    _library().PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(sys.modules["petsc4py.PETSc"].__file__)


@cache
def _log_until_exit(place: str) -> None:
    """-log_view, of this rank alone: PETSc's own would wait for all. `place` is :FILE, or empty."""
    petsc = stack.petsc()
    petsc.Log.begin()

    def view() -> None:
        viewer = petsc.Viewer().createASCII(place.lstrip(":") or "stdout", comm=petsc.COMM_SELF)
        petsc.Log.view(viewer)
        viewer.destroy()

    atexit.register(view)
