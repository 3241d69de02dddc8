"""The result of `evolve`, whichever scheme computed it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.tabulated import Cells
from eqfree_mpi.results.distributions import Evolution, per_log_diameter
from eqfree_mpi.runs.quantities_of_interest import Reports
from eqfree_mpi.runs.size_limits import SizeLimit, range_warnings


class EvolutionHeader(NamedTuple):
    """The part of a result that is known before the run.

    Unlike a `Scenario`, it holds none of the user's functions, so it can be sent to all ranks.
    """

    times: Array
    tau: Array
    data: Cells
    number: float
    mass: float
    attributes: dict[str, str | float]
    #: The ranges of the kernel's terms.
    limits: tuple[SizeLimit, ...] = ()
    reports: Reports = Reports()
    #: The error of data that is an earlier evolution. It is added to all others.
    inherited: float = 0.0
    #: Whether some sizes are removed faster than others. That error may then all be in the rest.
    selects: bool = False

    def inherited_by(self, totals: Array) -> Array:
        """At each time, from the number and the mass then."""
        if not self.selects:
            return np.full(len(self.times), self.inherited)
        kept = np.min(totals / [[self.number], [self.mass]], axis=0)
        return np.asarray(self.inherited / np.nan_to_num(kept, nan=1).clip(self.inherited, 1))

    def trouble_with(self, result: Evolution, tol: float) -> str:
        """For a run that by itself is within the tolerance."""
        error = self.inherited_by(np.array([result.number, result.mass])).max()
        return self.reports.doubt_of_passing(result) or (
            f"the earlier evolution brings an error of {error:.1e}; run it with a tighter --tol, "
            "loosen this one, or make both one run"
        ) * bool(self.inherited and result.error_estimate > tol)

    def result(
        self,
        log_size: Array,
        cdfs: Array,
        cdf_errors: Array,
        totals: Array,
        total_errors: Array,
        *,
        density: Array,
        error_estimate: float,
    ) -> Evolution:
        """Each of the four arrays has the number's values first, and the mass's second."""
        size = np.exp(log_size)
        inherited = self.inherited_by(totals)
        cdf_errors = cdf_errors + inherited[:, None]
        error_estimate += inherited.max()
        total_errors = total_errors + inherited * np.abs(totals)
        by_diameter = self.attributes["measure"] in ("diameter", "radius")
        number_below = totals[0][:, None] * cdfs[0]
        result = Evolution(
            time=self.times,
            tau=self.tau,
            size=size,
            number_cdf=cdfs[0],
            mass_cdf=cdfs[1],
            number_cdf_error=cdf_errors[0],
            mass_cdf_error=cdf_errors[1],
            number=totals[0],
            mass=totals[1],
            number_error=total_errors[0],
            mass_error=total_errors[1],
            density=density,
            diameter=np.cbrt(6 / np.pi * size) if by_diameter else np.zeros(0),
            dN_dlogDp=per_log_diameter(size, number_below) if by_diameter else np.zeros(0),
            total_number=self.number,
            total_mass=self.mass,
            initial_lower=np.exp(self.data.lower),
            initial_upper=np.exp(self.data.upper),
            initial_mass=self.data.mass,
            error_estimate=error_estimate,
            attributes=dict(self.attributes),
        )
        result = self.reports.added_to(result)
        warning = "\n".join(range_warnings(self.limits, result))
        return replace(result, attributes=result.attributes | {"warning": warning})
