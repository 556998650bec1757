"""A move for sparse tables: a few origins each pick one of their trips, and pass its destination to the next.

It acts where the trips are, while a fixed move is blocked whenever one of its pairs is empty. Every cycle of every
length can be proposed, so the chain reaches every table, whichever pairs are forbidden.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtomo.chains.platform import by_platform
from jtomo.chains.variates import Stream
from jtomo.lattice.line import Weights

# A ring has k or more origins with chance (2 / k) ** (1 / _TAIL), so most are plain swaps.
_TAIL = 0.35


def rotate(
    stream: Stream, trips: Int[Array, "cell chain"], support: Bool[Array, "origin destination"], weights: Weights
) -> Int[Array, "cell chain"]:
    """Split the origins into rings at random, and take one Metropolis-Hastings step in each. No row may be empty."""
    rows, columns = support.shape
    chains = jnp.arange(trips.shape[1])[None]
    pick, shuffle, threshold, size = stream.uniform((4, rows), weights.mean.dtype)
    table = trips.reshape(rows, columns, -1)
    ticket = jnp.floor(pick * table.sum(axis=1, dtype=trips.dtype)).astype(trips.dtype)
    picked = by_platform(table, ticket, cpu=_pick_by_loop, accelerator=_pick_by_cumulative_sum)
    origin = jnp.argsort(shuffle, axis=0).astype(jnp.int32)
    place = jnp.arange(rows, dtype=jnp.int32)[:, None]
    length = jnp.minimum(2 * size[:1] ** -_TAIL, rows).astype(jnp.int32)
    first = place - place % length
    given = picked[origin, chains]
    taken = given[jnp.where(place == first, jnp.minimum(first + length, rows), place) - 1, chains]
    old, new = origin * columns + given, origin * columns + taken

    def at(values: Array, cell: Array) -> Array:
        return values[cell % len(values), chains % values.shape[1]]

    def log_rate(cell: Array, others: Array) -> Array:
        """log((n + 1) f(n + 1) / f(n)) for n `others`. The chance of picking a trip cancels the factorial."""
        if weights.dispersion is None:
            return jnp.log(at(weights.mean, cell))
        dispersion = at(weights.dispersion, cell)
        return jnp.log((at(weights.mean, cell) + dispersion * others) / (1 + dispersion))

    gain = jnp.where(old == new, 0, log_rate(new, at(trips, new)) - log_rate(old, at(trips, old) - 1))
    gain = jnp.where(jnp.ravel(support)[new], gain, -jnp.inf)
    accepted = (jnp.log(threshold) < by_platform(gain, first, cpu=_scatter_rings, accelerator=_mask_rings))[
        first, chains
    ]
    change = accepted.astype(trips.dtype)
    return trips.at[jnp.concatenate([old, new]), chains].add(jnp.concatenate([-change, change]))


def _pick_by_loop(
    table: Int[Array, "origin destination chain"], ticket: Int[Array, "origin chain"]
) -> Int[Array, "origin chain"]:
    """The destination of each origin's trip number `ticket`."""

    def count_down(column: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, picked = carry
        return left - table[:, column], jnp.where(left >= 0, column, picked).astype(picked.dtype)

    return lax.fori_loop(0, table.shape[1], count_down, (ticket, jnp.zeros(ticket.shape, jnp.int32)))[1]


def _pick_by_cumulative_sum(
    table: Int[Array, "origin destination chain"], ticket: Int[Array, "origin chain"]
) -> Int[Array, "origin chain"]:
    return (table.cumsum(axis=1, dtype=table.dtype)[:, :-1] <= ticket[:, None]).sum(axis=1, dtype=jnp.int32)


def _scatter_rings(gain: Float[Array, "place chain"], first: Int[Array, "place chain"]) -> Float[Array, "place chain"]:
    """Each ring's total gain, at its first place."""
    return jnp.zeros_like(gain).at[first, jnp.arange(gain.shape[1])[None]].add(gain)


def _mask_rings(gain: Float[Array, "place chain"], first: Int[Array, "place chain"]) -> Float[Array, "place chain"]:
    in_ring = first[None] == jnp.arange(len(gain), dtype=first.dtype)[:, None, None]
    return jnp.where(in_ring, gain[None], 0).sum(axis=1)
