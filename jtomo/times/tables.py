"""From one period's fit to its tables and warnings."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse, special

from jtomo.base.errors import listing, option
from jtomo.base.tables import Estimates, columns_of
from jtomo.times.identifiability import Identification
from jtomo.times.intervals import Uncertainty
from jtomo.times.mixture.multistart import MixtureFit
from jtomo.times.scatter import Refit, Times

PERCENTILES = (5, 50, 85, 95)
_WARNINGS = {
    "unidentified": "The trips do not determine the time of link {}, which is left empty. Add trips of known route "
    "that begin or end at such links.",
    "swappable": "Route {} could exchange times with another of its pair and fit as well. Give some trips' routes.",
    "zero": "The mean of link {} is held at zero: routes through it are no slower than those without.",
    "floor": "The spread of link {} is held at its floor: the trips show no more than that.",
    "thin": "Link {} has too few trips for a dependable spread or interval.",
    "contested": "Another maximum fits nearly as well, with a very different time for link {}. Give more trips' routes.",
    "profile": "The profile interval of link {} was not found, so the observed information gives it.",
    "misfit": "The routes' mean times are not sums of the same link times, beyond chance: traffic may differ by turn "
    "or by hour. Intervals are {} times as wide to allow for it.",
    "scatter": "The routes' mean times are not sums of the same link times: a typical route is off by {} (sd). "
    "Estimates and intervals allow for it.",
    "refitted": "The profile likelihood is of exact sums of single trips, so the observed information gives intervals.",
    "starts": "Only one of {} starts reached the best fit, so a better one may exist. Try more with {chains}.",
}


@dataclass(frozen=True, eq=False)
class Report:
    """`links` and `assigned` are the chosen method's. `fit` is the mixture's, which gives every method its intervals."""

    fit: MixtureFit
    known: Identification
    uncertainty: Uncertainty
    level: float
    links: Float[np.ndarray, "link 2"]
    assigned: MixtureFit
    profile: Float[np.ndarray, "2 link"] | None = None
    refit: Refit | None = None
    interval: str = "fisher"

    def tables(self) -> dict[str, pd.DataFrame]:
        problem, names = self.fit.problem, self.fit.problem.routes.links
        each = sparse.eye_array(len(names), format="csr")
        links = self._times(each, self.known.links, self.profile, link=names)
        own = None if self.refit is None else self.refit.routes
        routes = self._times(
            problem.crossings, self.known.determines(problem.crossings), None, own, route=problem.routes.ids
        )
        sums = self._times(self._sums, np.ones(len(self._sum_names), bool), links=pd.Series(self._sum_names, dtype=str))
        trips = self.assigned.sums[0] if self.refit is None or problem.vehicles is None else self.refit.vehicles
        identified = routes.pop("identified")
        routes |= {"share": self._shares(), "identified": identified, "trips": trips.round(2)}
        del sums["identified"]
        tables = {
            "link_times": links | {"trips": (problem.crossings.T @ trips).round(2)},
            "route_times": routes | self._percentiles(routes["estimate"], routes["spread"]),
            "link_sums": sums,
        }
        return {name: pd.DataFrame(columns, copy=False) for name, columns in tables.items()}

    def warnings(self) -> dict[str, str]:
        """By kind, so that those of many periods can be told together."""
        routes, known, misfit = self.fit.problem.routes, self.known, self.uncertainty.misfit
        links = np.array(routes.links, object)
        floored = self.fit.at_floor & known.links[:, None]
        scatter = 0
        if self.refit is not None:
            floored = (self.refit.links < self.fit.least * [1e3, 1.01]) & known.links[:, None]
            scatter = self.refit.parameters["scatter"]
        rivals = np.abs(self._rivals - self.fit.links[:, 0]).max(axis=0) > 3 * np.sqrt(
            np.diag(self.uncertainty.covariance)
        )
        subjects = {
            "unidentified": links[~known.links],
            "swappable": np.array(routes.ids, object)[known.swappable],
            "zero": links[floored[:, 0]],
            "floor": links[floored[:, 1]],
            "thin": links[known.links & (self.uncertainty.freedom < 4)],
            "contested": links[known.links & rivals],
            "profile": [] if self.profile is None else links[known.links & np.isnan(self.profile).any(axis=0)],
            "misfit": [f"{np.sqrt(misfit):.2f}"] * (misfit > 1),
            "scatter": [f"{scatter:.3g}"] * bool(scatter),
            "refitted": [""] * (self.refit is not None and self.interval == "profile"),
            "starts": [len(self.fit.rivals.value)] * (self.fit.starts_at_best == 1 < len(self.fit.rivals.value)),
        }
        warnings = {
            kind: _WARNINGS[kind].format(listing(ids), chains=option("chains"))
            for kind, ids in subjects.items()
            if len(ids)
        }
        if self._sum_names:
            sums = listing(name.replace(" ", " + ") for name in self._sum_names)
            warnings["unidentified"] += f" Known sums are in link_sums: {sums}."
        return warnings

    @cached_property
    def _rivals(self) -> Float[np.ndarray, "start link"]:
        """The link means at the maxima that the likelihood ratio cannot reject."""
        rivals = self.fit.rivals
        return rivals.point.links[rivals.value > rivals.value.max() - special.chdtri(1, 1 - self.level) / 2, :, 0]

    @cached_property
    def _sums(self) -> sparse.csr_array:
        return self.known.known_sums(self.fit.problem.crossings)

    @cached_property
    def _sum_names(self) -> list[str]:
        names = np.array(self.fit.problem.routes.links, object)
        sums = self._sums.sorted_indices()
        rows = map(slice, sums.indptr[:-1], sums.indptr[1:])
        return [" ".join(names[sums.indices[row]].repeat(sums.data[row].astype(int))) for row in rows]

    def _times(
        self,
        sums: sparse.csr_array,
        known: Bool[np.ndarray, " sum"],
        reaches: np.ndarray | None = None,
        own: Times | None = None,
        **keys: Any,
    ) -> dict[str, Any]:
        mean, variance = (sums @ self.links).T
        sd, reach = self.uncertainty.of_sums(sums, self.level)
        best = sums @ self.fit.links[:, 0]
        rivals = sums @ self._rivals.T - best[:, None]
        if self.refit is not None:
            own = own or self.refit.of_sums(sums)
            best, (sd, reach) = own.means, self._refitted(self.refit, own, sd, reach)
            mean = best if self.links is self.refit.links else mean
        rivals += best[:, None]
        reaches = np.stack([reach, reach]) if reaches is None else np.where(np.isnan(reaches), reach, reaches)
        # Hard assignment and splitting are biased, by about their distance from the maximum of the likelihood.
        bias = mean - best
        below, above = np.hypot(reaches, special.ndtri(0.5 + self.level / 2) * bias)
        lower = np.minimum(mean - below, rivals.min(axis=1))
        upper = np.maximum(mean + above, rivals.max(axis=1))
        columns = mean, np.hypot(sd, bias), np.maximum(lower, 0), upper, np.sqrt(variance)
        *estimates, spread = (np.where(known, column, np.nan) for column in columns)
        return columns_of(Estimates(*estimates), **keys) | {"spread": spread, "identified": known.copy()}

    def _refitted(self, refit: Refit, own: Times, sd: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sd and half-width under a refit, from those of the paper's model."""
        variances = np.maximum(own.variances, 1e-300)
        if self.fit.problem.open_trips.any():
            # The refit takes the mixture's sharing of trips as given, so it may not claim to know more.
            variances = np.maximum(variances, sd**2)
        factor = np.maximum(reach / np.maximum(sd, 1e-150), special.ndtri(0.5 + self.level / 2))
        if refit.learned:
            # Satterthwaite: the part that is not sampling error rests on the surplus routes alone.
            part = own.borrowed * np.clip(1 - sd**2 / variances, 0, 1)
            factor = np.maximum(
                factor, special.stdtrit(refit.surplus / np.maximum(part**2, 1e-6), 0.5 + self.level / 2)
            )
        return np.sqrt(variances), factor * np.sqrt(variances)

    def _shares(self) -> Float[np.ndarray, " route"]:
        """Each route's share of its pair's trips of unknown route (Yin et al., equation 17), or else of all."""
        problem, pair_of = self.fit.problem, self.fit.problem.routes.pair_of
        best = self.assigned.best
        soft = self.assigned is self.fit
        mixed = self.fit.of_mixtures(best.point.weights if soft else [part.sums[..., 0] for part in best.expansions])
        parts = np.where(problem.open_trips > 0, np.where(mixed > 1e-7, mixed, 0), problem.known_trips)
        parts = np.where(np.bincount(pair_of)[pair_of] == 1, 1, parts)
        totals = np.bincount(pair_of, parts)[pair_of]
        return np.where((totals > 0) & ~self.known.swappable, parts / np.maximum(totals, 1e-300), np.nan)

    def _percentiles(self, mean: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        centre, variance = self.fit.law.parameters(mean, spread**2)
        values = centre + special.ndtri(np.array(PERCENTILES)[:, None] / 100) * np.sqrt(variance)
        values = np.exp(values) if self.fit.law.logarithmic else np.maximum(values, 0)
        return {f"p{percent:02}": column for percent, column in zip(PERCENTILES, values, strict=True)}
