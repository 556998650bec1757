"""An incidence matrix of any kind, as arrays that JAX can trace."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jtomo.base.errors import InputError


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))  # pyright: ignore


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Paths:
    """Each route's links and how often it crosses them, padded with no crossings. `size` is the number of links."""

    links: Int[Array, "route leg"]
    crossings: Float[Array, "route leg"]
    size: int = field(metadata={"static": True})

    @classmethod
    def of(cls, incidence: Any) -> Self:
        """From a (link, route) matrix that is dense, SciPy sparse or BCOO. A traced one is held dense."""
        if np.ndim(incidence) != 2 if hasattr(incidence, "ndim") else jnp.asarray(incidence).ndim != 2:
            raise InputError("The incidence is not a matrix. Give it a row for each link and a column for each route.")
        if is_traced(incidence):
            dense = jnp.asarray(incidence.todense() if hasattr(incidence, "todense") else incidence, float).T
            return cls(jnp.broadcast_to(jnp.arange(dense.shape[1]), dense.shape), dense, dense.shape[1])
        if hasattr(incidence, "nse"):
            data, places = np.asarray(incidence.data), np.asarray(incidence.indices)
            stored = (places < incidence.shape).all(axis=1)
            incidence = sparse.coo_array((data[stored], tuple(places[stored].T)), shape=incidence.shape)
        columns: Any = sparse.csc_array(incidence if sparse.issparse(incidence) else np.asarray(incidence), dtype=float)
        lengths = np.diff(columns.indptr)
        filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
        links, crossings = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
        links[filled], crossings[filled] = columns.indices, columns.data
        return cls(jnp.asarray(links), jnp.asarray(crossings), columns.shape[0])

    def along_routes(self, by_link: Float[Array, "link *rest"]) -> Float[Array, "route *rest"]:
        """Aᵀx: each route's sum over its links."""
        return jnp.einsum("rl,rl...->r...", self.crossings, by_link[self.links])

    def onto_links(self, by_route: Float[Array, "route *rest"]) -> Float[Array, "link *rest"]:
        """Ax: each link's sum over the routes that cross it."""
        legs = jnp.einsum("rl,r...->rl...", self.crossings, by_route)
        return jnp.zeros((self.size, *by_route.shape[1:]), legs.dtype).at[self.links].add(legs)
