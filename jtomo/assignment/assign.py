"""One call for the whole job: a demand on a network, and what a scheme would change."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.assignment.column_generation import Assigned, Assigner
from jtomo.assignment.costs import LinkCosts, assumptions, delay_curves
from jtomo.assignment.demand import Demand
from jtomo.assignment.logit_assigner import LogitAssigner
from jtomo.assignment.parallel import affordable, in_threads
from jtomo.assignment.scenarios import Draws, trip_table, under_scheme
from jtomo.assignment.tables import routes_table, skims
from jtomo.base.clock import Clock
from jtomo.base.errors import InputError, check_whole, counted, listing, option, warning_if
from jtomo.base.result import Result
from jtomo.base.tables import Estimates, from_draws, from_normal, parameter_table, table
from jtomo.chains import Outcome, Task
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, host_generator
from jtomo.network.graph import Network
from jtomo.network.trip_ends import on_network

# With fewer draws than this, their tails are too thin to read an interval from, and it is taken as normal.
_ENOUGH_FOR_QUANTILES = 100
# A change is within the solver's own error unless it is a vehicle, and this share of the link's flow.
_LEAST_CHANGE = 0.005


@job
def assign(
    network: Network,
    demand: pd.DataFrame | Result,
    key: Seed = 0,
    *,
    change: pd.DataFrame | None = None,
    gap: float = 1e-5,
    dispersion: float | None = None,
    period_minutes: float | None = None,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
    draws: int | None = None,
    file_costs: bool = False,
    level: float = 0.95,
) -> Result:
    """Assign a demand to a network at equilibrium, and say what a scheme would change.

    Args:
        network: From `jtomo.read_network`.
        demand: Columns `origin, destination, flow`; or a result of `flows` or `matrix`, whose draws give intervals.
        key: A seed, or a JAX key.
        change: A scheme, from `jtomo.read_scheme`.
        gap: The relative gap to reach.
        dispersion: For a logit equilibrium, with shares in proportion to exp(−dispersion × cost).
        period_minutes: The length of the demand's period, to which hourly capacities are scaled.
        toll_weight: The time that a unit of toll is worth.
        distance_weight: The time that a unit of length is worth. These three default to the result's, then the file's.
        draws: How many of a result's draws to assign. By default up to 200, and fewer on a large network.
        file_costs: Keep the file's times and capacities, even where the result has learned how drivers differ from them.
        level: The probability in each interval.

    Returns:
        The tables `link_flows`, `costs`, `routes`, `prior`, `unrouted` and `parameters`, with `gap` in the summary. With
        a scheme they describe the network under it, and `link_changes` gives the change.
    """
    pricing = {"period_minutes": period_minutes, "toll_weight": toll_weight, "distance_weight": distance_weight}
    if isinstance(demand, Result):
        pricing = {
            name: demand.summary["options"].get(name) if set_ is None else set_ for name, set_ in pricing.items()
        }
    method = "user equilibrium" if dispersion is None else "logit equilibrium"
    options = {"gap": gap, "dispersion": dispersion, **pricing, "file_costs": file_costs, "level": level}
    task = Task.begin("assign", key, None, method=method, **options)
    _check(gap, dispersion, draws)
    if isinstance(demand, pd.DataFrame):
        network, demand = on_network(network, demand)
    costs = LinkCosts.of(network, **pricing)
    pairs = Demand.of(network, trip_table(demand) if isinstance(demand, Result) else demand, costs)
    drawn, warnings = None, [*network.notes, *pairs.warnings]
    if isinstance(demand, Result):
        number = draws or min(3 * affordable(pairs, len(network.links)), 200)
        drawn = Draws.of(demand, network, number, host_generator(task.key), not file_costs)
        warnings += drawn.warnings if drawn else ["The demand's result has no uncertainty, so there are no intervals."]
        warnings += warning_if(
            not demand.converged, "The demand's result had not converged, so this one is in doubt too."
        )

    states = [_State(network, costs, np.zeros(len(network.links), bool))]
    if change is not None:
        changed, closed = under_scheme(network, change)
        states.append(_State(changed, LinkCosts.of(changed, **pricing), closed))
        warnings += change.attrs.get("notes", [])
    assigners = [state.assigner(pairs, task.clock) for state in states]
    # A change is a small difference of two equilibria, so each is solved more closely than was asked.
    solved = [
        state.solve(assigner, pairs, drawn, dispersion, gap / (1 + 4 * (change is not None)))
        for state, assigner in zip(states, assigners, strict=True)
    ]
    tables = _tables(states[-1], pairs, solved, level)
    reached = max(one.gap for one in solved)
    warnings += warning_if(
        reached > gap, f"Not converged: the relative gap stopped at {reached:.2g}, above {gap:g}. Ask for a larger one."
    )
    findings = assumptions(network, **pricing)
    if drawn is not None:
        drivers = ", each with the drivers' times and capacities that it learned" * bool(drawn.log_factors.any())
        findings.append(f"The intervals come from {counted(len(drawn.trips), 'draw')} of the demand{drivers}.")
    details = {"gap": reached, "draws": 0 if drawn is None else len(drawn.trips), "findings": findings}
    return task.result(Outcome(tables, reached <= gap, list(dict.fromkeys(warnings)), details))


def _check(gap: float, dispersion: float | None, draws: int | None) -> None:
    if not 0 < gap < 1:
        raise InputError(f"{option('gap')} is {gap}. Give a small positive number, such as 1e-5.")
    if dispersion is not None and not 0 < dispersion < np.inf:
        raise InputError(f"{option('dispersion')} is {dispersion}. Give a positive number, for each unit of time.")
    if draws is not None:
        check_whole("draws", draws, 2, 1_000_000)


class _Solved(NamedTuple):
    """The equilibrium of the mean demand, and the flows and times of every case: that one alone, or each draw."""

    central: Assigned
    flows: Float[np.ndarray, "case link"]
    times: Float[np.ndarray, "case link"]
    gap: float


@dataclass(frozen=True, eq=False)
class _State:
    """The network as it is, or under a scheme."""

    network: Network
    costs: LinkCosts
    closed: Bool[np.ndarray, " link"]

    def assigner(self, pairs: Demand, clock: Clock) -> Assigner:
        assigner = Assigner(self.network, *pairs.routed_ends, clock, self.closed)
        lost = pairs.pairs[: pairs.routed][np.isinf(assigner.shortest.least(self.costs.free_flow_time))]
        if len(lost):
            raise InputError(
                f"Closing link {listing(dict.fromkeys(np.asarray(self.network.links)[self.closed]))} leaves no route for "
                f"{counted(lost['flow'].sum(), 'trip')}: {listing(lost['origin'] + ' to ' + lost['destination'], 5)}. "
                "Keep a way open, or take those trips out of the demand."
            )
        return assigner

    def solve(
        self, assigner: Assigner, pairs: Demand, drawn: Draws | None, dispersion: float | None, gap: float
    ) -> _Solved:
        trips = pairs.routed_trips
        costs = self.costs if drawn is None else self.costs.scaled(drawn.log_factors.mean(axis=0))
        equilibrium = assigner if dispersion is None else LogitAssigner(assigner, trips, costs, dispersion)
        central = equilibrium(trips, costs, gap)
        from_central = partial(equilibrium, gap=gap, start=central.paths)

        def case(trips: np.ndarray, log_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            one = from_central(trips[pairs.rows[: pairs.routed]], self.costs.scaled(log_factors))
            return one.flows, one.prices, one.gap

        cases = [(central.flows, central.prices, central.gap)]
        flows, prices, gaps = map(np.array, zip(*(in_threads(case, *drawn[:2]) if drawn else cases), strict=True))
        return _Solved(central, flows, prices - self.costs.toll, max(central.gap, gaps.max()))


def _tables(state: _State, pairs: Demand, solved: list[_Solved], level: float) -> dict[str, pd.DataFrame]:
    network, costs, now = state.network, state.costs, solved[-1]
    links = list(dict.fromkeys(network.links))
    summing = network.summing(links)
    flows = [one.flows @ summing.T for one in solved]
    totals = [np.einsum("cl,cl->c", one.flows, one.times) for one in solved]
    # The two directions of a two-way link share a row, which has their mean time and the fuller one's load.
    mean = now.flows.mean(axis=0)
    weights = mean + 1e-9
    has_capacity = (costs.b > 0) | (np.asarray(delay_curves(network).capacities) == costs.capacity)
    directions = pd.DataFrame({"load": np.where(has_capacity, mean / costs.capacity, np.nan), "closed": state.closed})
    directions = directions.groupby(np.array(network.links, object), sort=False).max()
    time = summing @ (weights * now.times.mean(axis=0)) / (summing @ weights)
    link_flows = table(_over_cases(flows[-1], level, 0), link=links).assign(
        time=np.where(directions["closed"], np.nan, time), volume_over_capacity=directions["load"].to_numpy()
    )
    paths = now.central.paths.only(now.central.paths.by_share())
    routes = routes_table(network, pairs, paths, now.central.prices - costs.toll)
    tables = {
        "link_flows": link_flows,
        "costs": skims(network, pairs, now.central.prices, state.closed),
        "routes": routes.drop(columns="flow"),
        "prior": routes[["route", "flow"]],
        "unrouted": pairs.unrouted,
    }
    parameters = {"total_travel_time": _over_cases(totals[-1], level, 0)}
    if len(solved) > 1:
        change, (before, after) = _over_cases(flows[1] - flows[0], level), (part.mean(axis=0) for part in flows)
        spans_zero = (change.lower <= 0) & (change.upper >= 0)
        clear = (np.abs(change.estimate) > np.maximum(1, _LEAST_CHANGE * before)) & ~np.asarray(spans_zero)
        tables["link_changes"] = table(change, link=links).assign(before=before, after=after, clear=clear)
        parameters["total_travel_time_change"] = _over_cases(totals[1] - totals[0], level)
    return tables | {"parameters": parameter_table(parameters)}


def _over_cases(values: Float[np.ndarray, "case ..."], level: float, least: float = -np.inf) -> Estimates:
    if len(values) == 1:
        return Estimates(values[0])
    if len(values) < _ENOUGH_FOR_QUANTILES:
        return from_normal(values.mean(axis=0), values.std(axis=0, ddof=1), level, least)
    return from_draws(values[None], level)
