"""From the posterior through the equilibrium to tables and draws."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jtomo.assignment.tables import routes_table
from jtomo.base.tables import Estimates, from_gamma, from_normal, link_table, parameter_table, table
from jtomo.chains.run import posterior as labelled
from jtomo.flows.roads.posterior_linearisation import GAP, Found
from jtomo.flows.roads.problem import RoadProblem
from jtomo.flows.tables import by_name, log_normal, predictive

_DRAWS, _DRAWS_AT_ONCE, _FEWEST_KEPT, _VALUES_KEPT = 400, 50, 100, 10**7


class Summary:
    """The posterior's moments and draws. Pairs are in the order of the model's `demand`."""

    def __init__(
        self, problem: RoadProblem, found: Found, seed: int, level: float, tallied: Sequence[str] = ()
    ) -> None:
        self.problem, self.found, self.seed, self.level = problem, found, seed, level
        self.posterior = found.posterior.with_scales_averaged()
        self.model = model = self.posterior.model
        self.demand = model.growth.expected * np.exp(self.posterior.mean.log_growth(model)[:, 0])
        self.links = list(dict.fromkeys([*problem.network.links, *filter(model.tallies.known, tallied)]))
        self.summing, self._ways = model.tallies.summing(self.links), slice(len(problem.network.links))
        driven = model.costs.scaled(self.posterior.mean.log_factors[:, self._ways, 0])
        self.central = model.assigner(self.demand[: model.demand.routed], driven, GAP, found.members[0].assigned.paths)
        self.paths = self.central.paths.only(self.central.paths.by_share())
        self.routes = routes_table(problem.network, model.demand, self.paths, self.central.prices - model.costs.toll)

    def tables(self, steps: int) -> dict[str, pd.DataFrame]:
        periods, level, pairs = self.problem.counts.periods, self.level, self.model.prior[["origin", "destination"]]
        log_variance = self.posterior.log_variance
        sd = self.demand * np.sqrt(np.expm1(log_variance))
        # The estimate is the mean, which link flows add up, so the median lies a little below it.
        ends = from_normal(np.log(self.demand) - log_variance / 2, np.sqrt(log_variance), level)[2:]
        od_means = Estimates(*map(self._by_row, (self.demand, sd, *np.exp(ends))))
        shares = self.problem.counts.shares
        length = 1 if shares is None else shares[:, None]
        od_flows = from_gamma(
            length * od_means.estimate, (length * od_means.sd) ** 2 + length * od_means.estimate, level
        )
        means, variance = self._route_moments(sd)
        flows = from_gamma(length * (self.summing @ self.posterior.flows).clip(0), length**2 * self._sampled[0], level)
        ids = self.routes["route"]
        return {
            "route_means": table(from_gamma(means, variance, level), route=ids),
            "od_means": table(od_means, pair=pairs).assign(prior=self.model.prior["flow"].to_numpy()),
            "route_flows": table(
                from_gamma(length * means, length**2 * variance + length * means, level), period=periods, route=ids
            ),
            "od_flows": table(od_flows, period=periods, pair=pairs),
            "link_flows": link_table(flows, self.problem.counts.on(self.links), periods, self.links),
            "forecast": table(predictive(means, variance, 0, level), step=range(1, steps + 1), route=ids),
            "parameters": parameter_table(self._parameters()),
            "routes": self.routes.drop(columns="flow"),
            "unrouted": self.model.demand.unrouted,
        }

    def draws(self) -> xr.Dataset:
        """Independent draws, as one chain. A `way` is one direction of a link."""
        network, prior, periods = self.problem.network, self.model.prior, self.problem.counts.periods
        _, demand, factors, flows = self._sampled
        variables = {
            "od_mean": (["pair"], self._by_row(demand).T[None]),
            "link_flow": (["link"], flows.T[None]),
            "time_factor": (["way"], factors[0, self._ways].T[None]),
            "capacity_factor": (["way"], factors[1, self._ways].T[None]),
        }
        if len(periods) * len(self.routes) * demand.shape[1] <= 2 * _VALUES_KEPT:
            means = (demand[self.paths.pair_of] * self.paths.shares[:, None]).T[:, None]
            vehicles = np.random.default_rng([self.seed, 6]).poisson(means * self.problem.counts.lengths[:, None])
            variables["route_flow"] = ["period", "route"], vehicles.astype(np.int32)[None]
        draws = labelled(variables, link=self.links, period=periods, route=self.routes["route"].tolist())
        keys = {end: ("pair", prior[end].tolist()) for end in ("origin", "destination")}
        ways = {"way_link": ("way", list(network.links)), "way_from_node": ("way", list(network.tails))}
        return draws.assign_coords(keys | ways)

    def _by_row(self, values: Float[np.ndarray, "pair ..."]) -> Float[np.ndarray, "row ..."]:
        """In the rows of the prior, with 0 for a pair that has no trips."""
        rows = np.zeros((len(self.model.prior), *values.shape[1:]), values.dtype)
        rows[self.model.demand.rows] = values
        return rows

    @cached_property
    def _sampled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The variance of each link's flow; and some draws of the demand, the drivers' factors and the link flows."""
        posterior, changes, demand, factors = self.posterior, [], [], []
        kept = int(np.clip(_VALUES_KEPT // len(self.model.prior), _FEWEST_KEPT, _DRAWS))
        for first in range(0, _DRAWS, _DRAWS_AT_ONCE):
            drawn = posterior.deviations(
                [np.random.default_rng([self.seed, 5, first + n]) for n in range(_DRAWS_AT_ONCE)]
            )
            changes.append(self.summing @ posterior.flow_change(drawn))
            if first < kept:
                growth = np.exp(drawn.log_growth(self.model) - posterior.log_variance[:, None] / 2)
                demand.append((self.demand[:, None] * growth).astype(np.float32))
                factors.append(np.exp(posterior.mean.log_factors + drawn.log_factors).astype(np.float32))
        changes, demand, factors = (np.concatenate(part, axis=-1) for part in (changes, demand, factors))
        flows = ((self.summing @ posterior.flows)[:, None] + changes[:, : demand.shape[1]]).clip(0)
        return (changes**2).mean(axis=1), demand, factors, flows.astype(np.float32)

    def _route_moments(self, pair_sd: Float[np.ndarray, " pair"]) -> tuple[np.ndarray, np.ndarray]:
        """A route's flow is its pair's times its share, which differs from member to member."""
        paths, squares = self.paths, np.zeros(len(self.paths.shares))
        names = pd.Index(paths.names)
        for member in self.found.members:
            theirs = member.assigned.paths
            places = names.get_indexer(theirs.names)
            squares += (np.bincount(places[places >= 0], theirs.shares[places >= 0], len(squares)) - paths.shares) ** 2
        demand, sd = self.demand[paths.pair_of], pair_sd[paths.pair_of]
        variance = (paths.shares * sd) ** 2 + (demand**2 + sd**2) * squares / len(self.found.members)
        return demand * paths.shares, variance

    def _parameters(self) -> dict[str, Estimates]:
        model, at_mode, level = self.model, self.found.posterior, self.level
        effects, sd = self.posterior.mean.effects[:, 0], np.sqrt(self.posterior.effect_variance)
        parameters = by_name(model.growth.names, log_normal(np.exp(effects), sd, level))
        parameters["trip_length_growth"] = from_normal(effects[1], sd[1], level)
        parameters["pattern_shrinkage"] = from_normal(model.growth.shrinkage + effects[2], sd[2], level)
        log_sd = dict(zip(model.learned, np.sqrt(at_mode.scoring[1].diagonal()), strict=True))
        scales = {
            name: log_normal(value, log_sd[scale], level) if scale in log_sd else Estimates(value)
            for scale, (name, value) in enumerate(at_mode.scales._asdict().items())
        }
        return scales | parameters
