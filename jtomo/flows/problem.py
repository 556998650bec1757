"""The data of the main job."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jtomo.base.arrays import check_same_order
from jtomo.base.counts import Counts
from jtomo.base.errors import InputError
from jtomo.base.pytree import register
from jtomo.base.routes import Routes


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """Counts y = Ax of unknown route flows x, with a prior guess at each route's mean flow per period.

    `survey` holds sampled trips and `costs` the cost of a trip, each in the order of `routes.pairs`.
    `notes` are warnings from reading the data, which every result repeats.
    """

    routes: Routes
    counts: Counts
    prior: Float[np.ndarray, " route"] | None = None
    notes: Sequence[str] = ()
    survey: Float[np.ndarray, " pair"] | None = None
    costs: Float[np.ndarray, " pair"] | None = None

    def __post_init__(self) -> None:
        if self.prior is not None and self.prior.shape != (len(self.routes),):
            raise InputError(f"The prior needs one flow for each of {len(self.routes)} routes, not {self.prior.shape}.")
        if self.prior is not None and not (np.isfinite(self.prior) & (self.prior >= 0)).all():
            raise InputError("A prior flow is negative or not finite. Give 0 for a route that was not seen.")
        for name, values in (("survey", self.survey), ("costs", self.costs)):
            if values is not None and (values.shape != (len(self.routes.pairs),) or not (values >= 0).all()):
                raise InputError(f"The {name} needs a number from 0 up for each of {len(self.routes.pairs)} pairs.")

    @classmethod
    def from_arrays(cls, incidence: Any, counts: Any, prior: Any = None, sd: Any = None) -> Self:
        """A problem from arrays, which are matched by position.

        Args:
            incidence: Links by routes, dense or sparse.
            counts: Shaped (link) or (period, link), with NaN for "not measured".
            prior: Each route's prior mean flow.
            sd: The sd of each count's error, in any shape that broadcasts to the counts'.

        Returns:
            The problem, with ids numbered from 0.
        """
        check_same_order(incidence, counts, prior, sd)
        measured = Counts.from_array(counts, sd)
        if len(np.shape(incidence)) != 2 or np.shape(incidence)[0] != len(measured.links):
            raise InputError(f"The incidence matrix needs a row for each of {len(measured.links)} counted links.")
        return cls(Routes.from_incidence(incidence), measured, None if prior is None else np.asarray(prior, float))


register(FlowProblem, leaves=("counts", "prior", "survey", "costs"))
