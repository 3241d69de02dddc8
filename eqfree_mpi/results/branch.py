"""The result of `continuation`."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from eqfree_mpi.model import Array
from eqfree_mpi.results.named import Named
from eqfree_mpi.results.stored import absent, with_error


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A point of a `Branch` at which its stability changes, another branch crosses it, or it ends
    at the edge of the admissible states."""

    #: "fold", "hopf", "flip" or "branch"; or "boundary", which is at an end of the branch. Cycles
    #: have "fold", "flip", "torus" and "branch"; and at an end, "hopf", "infinite-period", or the
    #: "flip" at which doubled cycles are born.
    kind: str
    #: With one standard error.
    parameter: float
    parameter_error: float
    #: In the model's own units.
    state: Array
    _directions: Array = field(repr=False)
    #: One standard error, which `tol` does not bound. It is NaN in results of earlier releases.
    state_error: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    #: On a branch of waves, as in `FixedPoint`. Otherwise None.
    speed: float | None = field(default=None, repr=False)
    speed_error: float | None = field(default=None, repr=False)
    #: On a branch of cycles, as in `PeriodicOrbit`. Otherwise None.
    period: float | None = field(default=None, repr=False)
    period_error: float | None = field(default=None, repr=False)
    state_min: Array | None = field(default=None, repr=False)
    state_max: Array | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Branch(Named):
    """Fixed points or cycles, in their order along a branch.

    `error_estimate` is the largest of the bounds of the points, relative to `scale`, and of the
    bifurcations, relative to the interval. Each holds by itself. It is infinite if the branch is
    not whole, or if its list of bifurcations is in doubt.
    """

    _COMMAND = "continuation"
    _FIGURES: ClassVar[tuple[str, ...]] = ("error_estimate", "converged")
    _DATASETS: ClassVar = {
        **dict.fromkeys(("parameter", "parameter_error", "unstable", "in_doubt"), ("point",)),
        **dict.fromkeys(("state", "state_error"), ("point", "component")),
        **dict.fromkeys(
            ("eigenvalue_real", "eigenvalue_imag", "eigenvalue_error"), ("point", "eigenvalue")
        ),
        **{
            f"bifurcation_{name}": ("bifurcation",)
            for name in ("kind", "parameter", "parameter_error", "after")
        },
        **dict.fromkeys(
            ("bifurcation_state", "bifurcation_state_error"), ("bifurcation", "component")
        ),
        "bifurcation_directions": ("bifurcation", "direction", "entry"),
        **with_error("speed", "point"),
        **with_error("bifurcation_speed", "bifurcation"),
        **with_error("period", "point"),
        **with_error("state_min", "point", "component"),
        **with_error("state_max", "point", "component"),
        **with_error("bifurcation_period", "bifurcation"),
        **dict.fromkeys(
            ("bifurcation_state_min", "bifurcation_state_max"), ("bifurcation", "component")
        ),
    }

    #: For each point, with one standard error. The state is in the model's own units.
    parameter: Array = absent()
    parameter_error: Array = absent()
    state: Array = absent()
    state_error: Array = absent()

    #: With a `symmetry`, as in `FixedPoint`. Otherwise empty.
    speed: Array = absent()
    speed_error: Array = absent()

    #: For cycles: the period, and each component's least and greatest value. `state` is then one
    #: state on each cycle, and the eigenvalues are as in `PeriodicOrbit`. Otherwise empty.
    period: Array = absent()
    period_error: Array = absent()
    state_min: Array = absent()
    state_min_error: Array = absent()
    state_max: Array = absent()
    state_max_error: Array = absent()

    #: How many eigenvalues lie outside the unit circle; and 1 where the samples leave that in
    #: doubt. There the count is that of the neighbours.
    unstable: NDArray[np.integer[Any]] = absent()
    in_doubt: NDArray[np.integer[Any]] = absent()

    #: On (point, eigenvalue), if any were asked for; as in `FixedPoint`.
    eigenvalue_real: Array = absent()
    eigenvalue_imag: Array = absent()
    eigenvalue_error: Array = absent()

    #: `bifurcations`, as the file holds them. Each follows the point `bifurcation_after`, which
    #: is -1 if it precedes the first point. The directions along the branch and across it end with
    #: the parameter's entry.
    bifurcation_kind: NDArray[np.bytes_] = absent()
    bifurcation_parameter: Array = absent()
    bifurcation_parameter_error: Array = absent()
    bifurcation_state: Array = absent()
    bifurcation_state_error: Array = absent()
    bifurcation_after: NDArray[np.integer[Any]] = absent()
    bifurcation_directions: Array = absent()
    bifurcation_speed: Array = absent()
    bifurcation_speed_error: Array = absent()
    bifurcation_period: Array = absent()
    bifurcation_period_error: Array = absent()
    bifurcation_state_min: Array = absent()
    bifurcation_state_max: Array = absent()

    @property
    def bifurcations(self) -> list[Bifurcation]:
        """In their order along the branch."""
        errors, lacking = self.bifurcation_state_error, [None] * len(self.bifurcation_kind)
        columns = (
            [kind.decode() for kind in self.bifurcation_kind],
            self.bifurcation_parameter.tolist(),
            self.bifurcation_parameter_error.tolist(),
            self.bifurcation_state,
            self.bifurcation_directions,
            errors if errors.size else np.nan * self.bifurcation_state,
            self.bifurcation_speed.tolist() or lacking,
            self.bifurcation_speed_error.tolist() or lacking,
            self.bifurcation_period.tolist() or lacking,
            self.bifurcation_period_error.tolist() or lacking,
            list(self.bifurcation_state_min) or lacking,
            list(self.bifurcation_state_max) or lacking,
        )
        return [Bifurcation(*row) for row in zip(*columns, strict=True)]

    def _table(self) -> dict[str, Any]:
        """The bifurcations are rows among the points."""
        found, size = self.bifurcations, self.state.shape[-1]

        def merged(points: Any, bifurcations: Any, width: int = 1) -> Any:
            rows = np.array(points, object).reshape(len(self.parameter), width)
            added = np.array(bifurcations, object).reshape(len(found), width)
            return np.insert(rows, self.bifurcation_after.astype(int) + 1, added, axis=0)

        blank = [""] * len(found)
        optional: dict[str, Any] = {}
        for name in ("speed", "speed_error", "period", "period_error"):
            if getattr(self, name).size:
                optional[name] = merged(getattr(self, name), getattr(self, f"bifurcation_{name}"))
        for name in ("state_min", "state_max") if self.period.size else ():
            error = f"{name}_error"
            optional[name] = merged(getattr(self, name), getattr(self, f"bifurcation_{name}"), size)
            optional[error] = merged(getattr(self, error), blank * size, size)
        return {
            "point": merged(range(len(self.parameter)), blank),
            "kind": merged([""] * len(self.parameter), [each.kind for each in found]),
            "parameter": merged(self.parameter, self.bifurcation_parameter),
            "parameter_error": merged(self.parameter_error, self.bifurcation_parameter_error),
            "unstable": merged(self.unstable, blank),
            "component": np.arange(size),
            "state": merged(self.state, self.bifurcation_state, size),
            "state_error": merged(self.state_error, [each.state_error for each in found], size),
            **optional,
            **self._name_column(size),
        }
