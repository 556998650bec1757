"""From groups back to routes. Given a group's mean and flows, its routes' follow exactly, with no further MCMC."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtomo.base.arrays import AnyArray
from jtomo.chains.variates import Stream, log_gamma, poisson
from jtomo.flows.mcmc.multinomial_tree import Splitter
from jtomo.flows.model import FlowModel

SMALLEST = 1e-30


class Unmerger(eqx.Module):
    """Which routes share a group (`sharing`, in the trees `tree_of` of the groups `shared`), and which are `uncounted`."""

    group_of: Int[AnyArray, " route"]
    sharing: Int[AnyArray, " sharing"]
    tree_of: Int[AnyArray, " sharing"]
    shared: Int[AnyArray, " tree"]
    uncounted: Int[AnyArray, " uncounted"]
    splitter: Splitter | None

    @classmethod
    def of(cls, model: FlowModel) -> Self:
        group_of = model.group_of
        counted, sharing = ~model.unseen, np.flatnonzero(model.alike)
        shared, tree_of = np.unique(group_of[sharing], return_inverse=True)
        splitter = Splitter.of(tree_of) if len(sharing) else None
        return cls(np.where(counted, group_of, 0), sharing, tree_of, shared, np.flatnonzero(~counted), splitter)

    def log_means(
        self,
        stream: Stream,
        log_means: Float[Array, "group chain"],
        centre: Float[Array, "route #chain"],
        rates: Float[Array, "#class #chain"],
    ) -> Float[Array, "route chain"]:
        """Shares within a group are Dirichlet, as in the prior, and a route that no counter sees keeps its prior.

        The prior's `rates` are those of the groups, and then of the routes that no counter sees.
        """
        routes = log_means[self.group_of]
        if not len(self.sharing) + len(self.uncounted):
            return routes
        classes = jnp.concatenate([self.group_of[self.sharing], len(log_means) + jnp.arange(len(self.uncounted))])
        rates = rates.at[classes].get(mode="clip")
        shapes = rates * centre[jnp.concatenate([self.sharing, self.uncounted])]
        draws = log_gamma(stream, jnp.broadcast_to(shapes, (len(shapes), log_means.shape[1])))
        weights = draws[: len(self.sharing)]
        alone = draws[len(self.sharing) :]
        if self.splitter is not None:
            totals = self.splitter.log_sums(weights)[self.splitter.roots]
            routes = routes.at[self.sharing].add(weights - totals[self.tree_of])
        return routes.at[self.uncounted].set(alone - jnp.log(rates[len(self.sharing) :]))

    def flows(
        self,
        stream: Stream,
        flows: Float[Array, "group period chain"],
        log_means: Float[Array, "route chain"],
        dispersion: Float[Array, " chain"] | None,
        lengths: Float[AnyArray, "period 1 1"] | None = None,
    ) -> Float[Array, "route period chain"]:
        routes = flows[self.group_of]
        if not len(self.sharing) + len(self.uncounted):
            return routes
        rates = log_means[jnp.concatenate([self.sharing, self.uncounted]), None]
        if lengths is not None:
            rates = rates + jnp.log(lengths)[None, :, 0]
        if dispersion is not None:
            # A negative binomial flow is a Poisson one whose rate is drawn afresh in each period.
            shapes = jnp.maximum(jnp.exp(rates) / dispersion[None, None], SMALLEST)
            rates = (
                log_gamma(stream.fork(0), jnp.broadcast_to(shapes, (len(shapes), *flows.shape[1:])))
                + jnp.log(dispersion)[None, None]
            )
        weights = rates[: len(self.sharing)]
        alone = rates[len(self.sharing) :]
        if self.splitter is not None:
            split = self.splitter.split(stream.fork(1), flows[self.shared], self.splitter.log_sums(weights))
            routes = routes.at[self.sharing].set(split[: len(self.sharing)])
        if len(self.uncounted):
            means = jnp.broadcast_to(jnp.exp(alone), (len(alone), *flows.shape[1:]))
            routes = routes.at[self.uncounted].set(poisson(stream.fork(2), means))
        return routes
