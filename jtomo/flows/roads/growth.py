"""The ways in which many cells of an old matrix are wrong together."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse, special
from scipy.sparse.linalg import lsqr

from jtomo.assignment.demand import Demand
from jtomo.survey import Smoothed

# The prior sd of the overall growth's logarithm, and of the power of its cost by which a pair has grown.
_OVERALL_SD, _TRIP_LENGTH_SD = 1.0, 0.1
_SHARED = "growth", "trip_length_growth", "pattern_shrinkage"
_MOST_SHRINKAGE = 0.25


@dataclass(frozen=True, eq=False)
class Growth:
    """Effects on the logarithm of the demand: overall, by trip length, towards the gravity pattern, and by zone.

    A cell that stands far from its matrix's gravity pattern does so partly by error. If the old matrix is the truth plus
    errors of variance s², the share s² / (the variance about the pattern) of each deviation is error. If the truth is
    the old matrix plus changes, none is. The prior of `pattern_shrinkage` is centred between the two, and spans both.

    Attributes:
        expected: The prior, shrunk by that central share.
        design: Pairs by effects.
        shared_sd: The prior sds of the effects that come before the zones'.
        cell_variance: What is known to be uncertain in each cell, beyond the error that is learned.
        zone_variance: The same, for each origin's effect and then each destination's.
    """

    expected: Float[np.ndarray, " pair"]
    design: sparse.csr_array
    shared_sd: Float[np.ndarray, " shared"]
    cell_variance: Float[np.ndarray, " pair"]
    zone_variance: Float[np.ndarray, " zone"]
    shrinkage: float
    origins: list[str]
    destinations: list[str]

    @classmethod
    def of(cls, demand: Demand, cell_sd: float, smoothed: Smoothed | None) -> Self:
        """A smoothed survey has been shrunk already, and brings the uncertainty of its own pattern."""
        prior, routed = demand.pairs["flow"].to_numpy(float), demand.routed
        (origin, origins), (destination, destinations) = (
            pd.factorize(demand.pairs[end]) for end in ("origin", "destination")
        )
        pairs = np.arange(len(prior))
        zones = sparse.hstack([sparse.csr_array((np.ones(len(prior)), (pairs, end))) for end in (origin, destination)])
        lengths = np.log(np.maximum(demand.free_costs, 0.1 * np.median(demand.free_costs) + 1e-12))
        lengths -= np.average(lengths, weights=prior[:routed])
        deviation, variance = _about_gravity(prior[:routed], zones.tocsr()[:routed], lengths)
        shrinkage = min(cell_sd**2 / (2 * max(variance, 1e-12)), _MOST_SHRINKAGE) * (smoothed is None)
        lengths, deviation = (np.pad(column, (0, len(prior) - routed)) for column in (lengths, deviation))
        expected = prior * np.exp(-shrinkage * deviation)
        expected[:routed] *= prior[:routed].sum() / expected[:routed].sum()
        shared, shared_sd = np.c_[np.ones(len(prior)), lengths, -deviation], [_OVERALL_SD, _TRIP_LENGTH_SD, shrinkage]
        # Any one cell may really stand out, and then all of its shrinkage is error.
        cell_variance, zone_variance = (shrinkage * deviation) ** 2, np.zeros(zones.shape[1])
        if smoothed is not None:
            shared, shared_sd = np.c_[shared, smoothed.terms[demand.rows]], shared_sd + [1.0] * smoothed.terms.shape[1]
            cell_variance = special.polygamma(1, smoothed.shape[demand.rows].clip(min=1))
            zone_variance[origin] = smoothed.origin_sd[demand.rows] ** 2
            zone_variance[len(origins) + destination] = smoothed.destination_sd[demand.rows] ** 2
        design = sparse.csr_array(sparse.hstack([sparse.csr_array(shared), zones], format="csr"))
        names = origins.tolist(), destinations.tolist()
        return cls(expected, design, np.array(shared_sd), cell_variance, zone_variance, shrinkage, *names)

    @property
    def names(self) -> list[str]:
        by_pattern = (f"survey_term[{term}]" for term in range(len(self.shared_sd) - len(_SHARED)))
        by_origin = (f"origin_growth[{zone}]" for zone in self.origins)
        return [*_SHARED, *by_pattern, *by_origin, *(f"destination_growth[{zone}]" for zone in self.destinations)]

    def by_kind(self, values: Float[np.ndarray, "effect ..."]) -> list[np.ndarray]:
        """The rows of the shared effects, of the origins' and of the destinations'."""
        return np.split(values, [len(self.shared_sd), len(self.shared_sd) + len(self.origins)])

    def variance(self, origin_sd: float, destination_sd: float) -> Float[np.ndarray, " effect"]:
        by_zone = np.repeat([origin_sd, destination_sd], [len(self.origins), len(self.destinations)])
        return np.r_[self.shared_sd**2, by_zone**2 + self.zone_variance]


def _about_gravity(
    trips: Float[np.ndarray, " pair"], zones: sparse.csr_array, lengths: Float[np.ndarray, " pair"]
) -> tuple[Float[np.ndarray, " pair"], float]:
    """Each cell's logarithm less a gravity model's, fitted with the most weight on large cells; and their variance."""
    terms = sparse.hstack([zones, sparse.csr_array(np.c_[lengths, lengths**2])], format="csr")
    freedom = len(trips) - terms.shape[1]
    if freedom < terms.shape[1]:
        return np.zeros(len(trips)), np.inf
    weights = np.sqrt(trips / trips.mean())
    roots = np.sqrt(weights)
    fitted = terms @ lsqr(sparse.diags_array(roots) @ terms, roots * np.log(trips), atol=1e-6, iter_lim=500)[0]
    deviation = np.log(trips) - fitted
    return deviation, float(np.average(deviation**2, weights=weights) * len(trips) / freedom)
