"""The old matrix that the counts correct: as it was given, or smoothed where it is only a sample."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.demand import Demand
from jtomo.base.errors import counted
from jtomo.flows.prior import counting_unit
from jtomo.flows.roads.problem import RoadProblem
from jtomo.survey import Smoothed, smooth

_ENDS = ["origin", "destination"]
# A prior is a sample if at least this share of its cells are empty, and this share of the others hold one trip.
_SPARSE, _FEWEST_CELLS, _MOST_CELLS = 0.08, 100, 1_000_000


class PairPrior(NamedTuple):
    """Columns `origin, destination, flow`, the smoothing that gave them if any, and what to tell the user."""

    table: pd.DataFrame
    smoothed: Smoothed | None
    notes: list[str]

    @classmethod
    def of(cls, problem: RoadProblem, costs: LinkCosts) -> Self:
        prior, survey, notes = problem.prior, problem.survey, []
        if survey is None:
            assert prior is not None
            # Trips from edge to edge are as sparse as a sample, but have no zones to be smoothed over.
            if not (problem.network.zones and _is_sample(prior)):
                return cls(prior[[*_ENDS, "flow"]], None, [])
            prior, survey = None, prior.rename(columns={"flow": "trips"})
            notes.append(
                "The prior holds whole numbers with many zeros, so it was taken for a sample of trips and smoothed: its "
                "empty pairs may have trips too. To keep them empty, give flows that are not all whole numbers."
            )
        pairs = _possible_pairs(survey, prior)
        demand = Demand.of(problem.network, pairs.assign(flow=1.0), costs)
        lengths = np.full(len(pairs), demand.free_costs.min() / 2)
        lengths[demand.rows[: demand.routed]] = demand.free_costs
        trips = _on(pairs, survey, "trips")
        # A pair with no route stays only if it was seen, so that it is reported as unrouted.
        wanted = np.isin(np.arange(len(pairs)), demand.rows[: demand.routed]) | (trips > 0)
        pairs, trips, lengths = pairs[wanted].reset_index(drop=True), trips[wanted], lengths[wanted]
        if problem.costs is not None:
            given = _on(pairs, problem.costs, "cost", np.nan)
            if (absent := ~np.isfinite(given)).any():
                notes.append(
                    f"The costs lack {counted(int(absent.sum()), 'pair')}, so the network's own were used for all."
                )
            lengths = lengths if absent.any() else given
        offset = None
        if prior is not None:
            flows = _on(pairs, prior, "flow")
            offset = np.log(np.maximum(flows, flows[flows > 0].min(initial=1) / 2))
        smoothed = smooth(pairs, trips, lengths, offset)
        scale = (survey["trips"] if prior is None else prior["flow"]).sum() / smoothed.mean.sum()
        return cls(pairs.assign(flow=scale * smoothed.mean), smoothed, [*notes, *smoothed.notes])


def _is_sample(prior: pd.DataFrame) -> bool:
    flows = prior["flow"].to_numpy(float)
    seen, cells = flows[flows > 0], prior["origin"].nunique() * (prior["destination"].nunique() - 1)
    if (unit := counting_unit(flows)) is None or not _FEWEST_CELLS <= cells <= _MOST_CELLS:
        return False
    return bool(len(seen) < (1 - _SPARSE) * cells and (seen == unit).mean() > _SPARSE)


def _possible_pairs(survey: pd.DataFrame, prior: pd.DataFrame | None) -> pd.DataFrame:
    """Every origin that the tables name with every destination, those that they list first."""
    listed = pd.concat([table[_ENDS].astype(str) for table in (prior, survey) if table is not None])
    every = pd.MultiIndex.from_product([listed[end].unique() for end in _ENDS], names=_ENDS).to_frame(index=False)
    return pd.concat([listed, every] if len(every) <= _MOST_CELLS else [listed]).drop_duplicates(ignore_index=True)


def _on(pairs: pd.DataFrame, table: pd.DataFrame, column: str, absent: float = 0.0) -> Float[np.ndarray, " pair"]:
    values = table.astype(dict.fromkeys(_ENDS, str)).set_index(_ENDS)[column]
    return values.reindex(pd.MultiIndex.from_frame(pairs), fill_value=absent).to_numpy(float)
