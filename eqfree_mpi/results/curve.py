"""The result of `continuation` in two parameters."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eqfree_mpi.results.branch import Bifurcation, Branch
from eqfree_mpi.results.stored import with_error


@dataclass(frozen=True, eq=False, kw_only=True)
class BifurcationCurve(Branch):
    """Folds or Hopf points, in their order along a curve in the plane of two parameters.

    Each `parameter` and `parameter_error` is a pair, here and in `bifurcations`, whose kinds are
    "cusp", "bogdanov-takens" and "double-zero". The fields of stability, eigenvalues and speed are
    empty.
    """

    _COMMAND = "curve"
    _FIGURES = ("kind", "error_estimate", "converged")
    _DATASETS: ClassVar = {
        **with_error("parameter", "point", "varied"),
        **with_error("state", "point", "component"),
        **dict.fromkeys(("bifurcation_kind", "bifurcation_after"), ("bifurcation",)),
        **with_error("bifurcation_parameter", "bifurcation", "varied"),
        **with_error("bifurcation_state", "bifurcation", "component"),
    }

    #: What each point is: "fold" or "hopf".
    kind: str

    @property
    def bifurcations(self) -> list[Bifurcation]:
        """In their order along the curve."""
        pairs: list[Any] = [self.bifurcation_parameter, self.bifurcation_parameter_error]
        states = self.bifurcation_state, self.bifurcation_state_error
        return [
            Bifurcation(kind.decode(), pair, error, state, np.zeros(0), state_error)
            for kind, pair, error, state, state_error in zip(
                self.bifurcation_kind, *pairs, *states, strict=True
            )
        ]

    def _table(self) -> dict[str, Any]:
        """The special points are rows among the others."""
        count, size = len(self.parameter), self.state.shape[-1]
        order = np.argsort(np.append(np.arange(count), self.bifurcation_after + 0.5), kind="stable")

        def rows(name: str, width: int) -> Any:
            parts = getattr(self, name), getattr(self, f"bifurcation_{name}")
            return np.vstack([np.reshape(part, (len(part), width)) for part in parts])[order]

        kinds = [self.kind] * count + [each.kind for each in self.bifurcations]
        numbers = [*range(count), *[""] * len(self.bifurcation_kind)]
        values, errors = rows("parameter", 2), rows("parameter_error", 2)
        return {
            "point": np.array(numbers, object)[order, None],
            "kind": np.array(kinds, object)[order, None],
            "parameter": values[:, :1],
            "parameter_error": errors[:, :1],
            "second_parameter": values[:, 1:],
            "second_parameter_error": errors[:, 1:],
            "component": np.arange(size),
            "state": rows("state", size),
            "state_error": rows("state_error", size),
            **self._name_column(size),
        }
