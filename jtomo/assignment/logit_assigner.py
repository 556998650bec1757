"""Logit equilibrium on a whole network, over the user equilibrium's routes and those nearly as quick."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jtomo.assignment.choices import Loading
from jtomo.assignment.column_generation import Assigned, Assigner
from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.logit import logit_equilibrium
from jtomo.assignment.paths import Paths
from jtomo.network.search import Found, search

_PER_PAIR, _DETOUR, _STEPS = 5, 2.0, 200


@jax.jit
def _solve(loading: Loading, costs: LinkCosts, dispersion: float, shares: jax.Array, gap: float) -> tuple:
    shares, reached = logit_equilibrium(loading, costs, dispersion, shares, gap, _STEPS)
    flows = loading.flows(shares).clip(0)
    return shares, flows, costs(flows), costs.slope(flows), reached


class LogitAssigner:
    """Called as an `Assigner` is, on routes that are found once, for this demand and these costs."""

    def __init__(
        self, assigner: Assigner, demand: Float[np.ndarray, " pair"], costs: LinkCosts, dispersion: float
    ) -> None:
        central = assigner(demand, costs, 1e-4)
        self._dispersion = dispersion
        self._grouping = central.paths.joined(near_shortest(assigner, central.prices)).grouped()
        self._first = np.append(self._grouping.pooled(demand), 0)

    def __call__(
        self, demand: Float[np.ndarray, " pair"], costs: LinkCosts, gap: float, start: Paths | None = None
    ) -> Assigned:
        loading = self._grouping.loading(demand)
        loading = Loading(loading.choices.with_idle_alternative(), loading.on_main, np.append(loading.trips, 0))
        with jax.enable_x64(True):
            solved = _solve(loading, costs, self._dispersion, self._first, gap)
        shares, flows, prices, slopes, reached = map(np.asarray, solved)
        return Assigned(self._grouping.shared(shares), flows, prices, slopes, float(reached))


def near_shortest(assigner: Assigner, prices: Float[np.ndarray, " link"]) -> Paths:
    """A few distinct routes for each pair, with no share yet."""
    network = assigner.network
    allowed = network.allowed_turns[~assigner.closed[network.allowed_turns].any(axis=1)]
    batches = search(replace(network, times=prices, turns=allowed), *assigner.ends, _PER_PAIR, _DETOUR)
    found = Found(*map(np.concatenate, zip(*batches, strict=True)))
    entries = np.ones(len(found.links), np.int8), found.links, np.r_[0, found.length.cumsum()]
    incidence = sparse.csr_array(entries, (len(found.pair), len(prices)))
    is_open = incidence @ assigner.closed.astype(float) == 0
    return Paths(incidence[is_open], found.pair[is_open], np.zeros(is_open.sum()), assigner.pairs)
