"""One Newton–GMRES step with an Armijo line search, by PETSc's SNES and KSP.

PETSc's objects live on rank 0 alone. The work is in the products, and each of those is an evolver
call on all ranks.
"""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.parallel import stack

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
    #: PETSc's reason, if it took no step.
    refusal: str


class NewtonStep:
    """Options are those of PETSc's database, and `options`, as words of a command line."""

    def __init__(self, options: Sequence[str] = ()) -> None:
        self._options = _pairs(options)
        try:
            with self._snes({}) as snes:
                #: -snes_max_it limits the steps of the whole run, as each is a solve of its own.
                self.max_steps = int(snes.getTolerances()[3])
        except stack.petsc().Error as error:
            cause = str(error).splitlines()[-1].split("] ", 1)[-1]
            raise InputError(f"PETSc refused the options {shlex.join(options)}: {cause}") from None

    def __call__(
        self,
        residual: Callable[[Array], Array],
        product: Callable[[Array], Array],
        size: int,
        preconditioner: Array | None = None,
        **defaults: object,
    ) -> Outcome:
        """Step from 0 towards a root of residual(move); `product` applies its Jacobian at 0.

        `defaults` are options for this step, which the user's still override.
        """
        petsc = stack.petsc()
        callbacks = _Callbacks(residual, product)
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
                reason = snes.getConvergedReason()
                if snes.getIterationNumber() == 0:
                    return Outcome(np.zeros(size), snes.getLinearSolveIterations(), _name(reason))
                return Outcome(move.array_r.copy(), snes.getLinearSolveIterations(), "")
        finally:
            for item in (move, value, shell, matrix):
                item.destroy()

    @contextmanager
    def _snes(self, defaults: dict[str, object]) -> Iterator[Any]:
        """A solver with our options set; the database is left as it was found."""
        petsc = stack.petsc()
        database = petsc.Options()
        before = database.getAll()
        ours = DEFAULTS | defaults
        chosen = {name: str(value) for name, value in ours.items() if name not in before}
        chosen.update(self._options)
        snes = petsc.SNES().create(petsc.COMM_SELF)
        try:
            for name, value in chosen.items():
                database.setValue(name, value or None)
            snes.setFromOptions()
            yield snes
        finally:
            snes.destroy()
            for name in chosen:
                database.delValue(name)
                if name in before:
                    database.setValue(name, before[name] or None)


class _Callbacks:
    """Keeps exceptions out of PETSc, whose versions differ in what they do with one."""

    def __init__(self, residual: Callable[[Array], Array], product: Callable[[Array], Array]):
        self._residual, self._product = residual, product
        self.error: Exception | None = None

    def function(self, snes: Any, move: Any, value: Any) -> None:
        self._apply(self._residual, move, value)

    def mult(self, matrix: Any, vector: Any, value: Any) -> None:
        self._apply(self._product, vector, value)

    def _apply(self, function: Callable[[Array], Array], argument: Any, value: Any) -> None:
        # After an error, NaN makes PETSc give up without another evolver call.
        value.array[:] = np.nan
        if self.error is None:
            try:
                value.array[:] = function(argument.array_r.copy())
            except Exception as error:
                self.error = error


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
