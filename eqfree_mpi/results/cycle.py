"""The result of `periodic_orbit`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.results.coarse import EIGENVALUES, Linearised
from eqfree_mpi.results.named import Named
from eqfree_mpi.results.stored import absent, with_error


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicOrbit(Linearised, Named):
    """One period of a cycle. `error_estimate` bounds each state relative to `scale`, and the period
    as a share of itself.

    Its `eigenvalues` are the Floquet multipliers: the factors by which a whole period multiplies
    small deviations. The trivial one, along the cycle, is left out. If no cycle was found, the
    period is NaN and the arrays are empty.
    """

    _COMMAND = "periodic_orbit"
    _FIGURES = ("error_estimate", "converged", "period", "period_error")
    _DATASETS: ClassVar = {
        "time": ("time",),
        **with_error("state", "time", "component"),
        **with_error("state_min", "component"),
        **with_error("state_max", "component"),
        **EIGENVALUES,
    }

    #: In the model's unit of time, with one standard error.
    period: float
    period_error: float

    #: Even times, from 0 to just below the period.
    time: Array = absent()
    #: On (time, component), in the model's own units, with one standard error. That is the error at
    #: the same share of the period.
    state: Array = absent()
    state_error: Array = absent()
    #: Each component's least and greatest value, also between those times; with one standard error.
    state_min: Array = absent()
    state_min_error: Array = absent()
    state_max: Array = absent()
    state_max_error: Array = absent()

    def _table(self) -> dict[str, Array]:
        component: Any = np.arange(self.state.shape[-1])
        table = {"time": self.time[:, None], "component": component}
        table |= {"state": self.state, "state_error": self.state_error}
        table |= {"period": np.array(self.period), "period_error": np.array(self.period_error)}
        return table | self._name_column(len(component))
