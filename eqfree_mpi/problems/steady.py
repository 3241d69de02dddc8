"""Steady and self-similar states."""

from collections.abc import Sequence

from eqfree_mpi.model import Array
from eqfree_mpi.problems.base import CoarseModel, Problem, Request
from eqfree_mpi.sampler import Layout


class Steady(Problem):
    """x − H(x) = 0."""

    @property
    def layout(self) -> Layout:
        return Layout(state=self.model.size)

    def requests(self, unknowns: Array) -> list[Request]:
        return [Request(unknowns, self.control)]

    def residual(self, unknowns: Array, images: Sequence[Array]) -> Array:
        return unknowns - images[0]

    def admissible(self, unknowns: Array) -> Array:
        return self.model.admissible(unknowns, self.control)


class Healed(Steady):
    """Φ(h)(x) − Φ(h + δ)(x) = 0, for the healing time h and the burst δ (Marschler, Sieber and
    others, 2014). The unknown x is the state that is lifted, and the healed state is reported."""

    def residual(self, unknowns: Array, images: Sequence[Array]) -> Array:
        return self.reported(unknowns, images) - images[0][:, : self.model.size]

    @property
    def implicit(self) -> bool:
        return True

    def reported(self, unknowns: Array, images: Sequence[Array]) -> Array:
        return images[0][:, self.model.size :]

    def hidden_amplification(self, memory: float) -> float:
        """A mode that healing forgets decays, by the factor `memory` over the healing time."""
        return float(1 / (1 - min(memory, 1 - 1e-9) ** (1 / self.model.healing)))


def steady_state(model: CoarseModel) -> Problem:
    return Healed(model) if model.healing else Steady(model)
