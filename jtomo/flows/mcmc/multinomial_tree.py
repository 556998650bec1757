"""Sharing each group's flow among its routes: a multinomial draw, made as binomial draws down a binary tree."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtomo.base.arrays import AnyArray
from jtomo.chains.platform import by_platform
from jtomo.chains.variates import Stream, binomial


class Splitter(eqx.Module):
    """Trees whose leaves are nodes 0 to leaves − 1. `forks` holds (parent, left, right), with children first."""

    forks: Int[AnyArray, "stage 3 fork"]
    roots: Int[AnyArray, " tree"]
    nodes: int = eqx.field(static=True)

    @classmethod
    def of(cls, tree_of: Int[np.ndarray, " leaf"]) -> Self:
        """Trees for leaves that are labelled from 0 up, with at least two leaves to a label."""
        tops = np.argsort(tree_of, kind="stable")
        labels, nodes, levels = tree_of[tops], len(tree_of), []
        while True:
            rank = np.arange(len(tops)) - np.searchsorted(labels, labels)
            rights = np.flatnonzero(rank % 2 == 1)
            if not len(rights):
                break
            parents = nodes + np.arange(len(rights))
            levels.append(np.stack([parents, tops[rights - 1], tops[rights]]))
            tops[rights - 1], nodes = parents, nodes + len(rights)
            tops, labels = tops[rank % 2 == 0], labels[rank % 2 == 0]
        # Levels are cut into stages of one width, padded with a spare node, so that one compiled step serves them all.
        width = -(-(nodes - len(tree_of)) // (2 * len(levels)))
        padded = [np.pad(level, ((0, 0), (0, -level.shape[1] % width)), constant_values=nodes) for level in levels]
        return cls(np.concatenate(padded, axis=1).reshape(3, -1, width).swapaxes(0, 1), tops, nodes + 1)

    def log_sums(self, log_weights: Float[Array, "leaf ... chain"]) -> Float[Array, "node ... chain"]:
        """The logarithm of the total weight under every node."""

        def climb(sums: Array, fork: Array) -> tuple[Array, None]:
            return sums.at[fork[0]].set(jnp.logaddexp(sums[fork[1]], sums[fork[2]])), None

        inner = jnp.zeros((self.nodes - len(log_weights), *log_weights.shape[1:]), log_weights.dtype)
        sums = jnp.concatenate([log_weights, inner])
        return lax.scan(climb, sums, self.forks)[0]

    def split(
        self, stream: Stream, totals: Float[Array, "tree period chain"], log_sums: Float[Array, "node #period chain"]
    ) -> Float[Array, "node period chain"]:
        def descend(flows: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
            number, (parent, left, right) = stage
            trials = flows[parent]
            drawn = binomial(
                stream.fork(number), trials, jnp.broadcast_to(log_sums[left] - log_sums[right], trials.shape)
            )
            rest = trials - drawn
            return by_platform(
                cpu=lambda: flows.at[left].set(drawn).at[right].set(rest),
                accelerator=lambda: flows.at[jnp.concatenate([left, right])].set(jnp.concatenate([drawn, rest])),
            ), None

        flows = jnp.zeros((self.nodes, *totals.shape[1:]), totals.dtype).at[self.roots].set(totals)
        return lax.scan(descend, flows, (jnp.arange(len(self.forks)), self.forks), reverse=True)[0]
