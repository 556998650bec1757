"""The compiled hot loop: a block of steps on every device, with running moments and the kept draws."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jtomo.chains import devices
from jtomo.chains.keys import as_key, chain_keys
from jtomo.chains.sampler import Sampler
from jtomo.chains.variates import Stream

MONITORED = "_monitored"


class Moments(NamedTuple):
    """Welford's running mean, and sum of squared deviations, of each chain since the current batch began."""

    mean: Float[Array | np.ndarray, "chain quantity"]
    squares: Float[Array | np.ndarray, "chain quantity"]


class Block(NamedTuple):
    """Which steps to take. Slot i takes the steps from edges[i] to edges[i + 1], then draws if keep[i].

    The sizes are data, so one program serves warm-up and sampling, and draws do not depend on where blocks are cut.
    """

    key: UInt32[np.ndarray, " 2"]
    batch_start: Int[np.ndarray, ""]
    edges: Int[np.ndarray, " slot+1"]
    keep: Bool[np.ndarray, " slot"]


def _run_block(
    sampler: Sampler, block: Block, chains: Int[Array, " chain"], state: PyTree, moments: Moments, ranked: bool
) -> tuple[PyTree, Moments, dict[str, Array]]:
    streams = Stream.of(chain_keys(as_key(block.key), chains))

    def as_state(by_chain: Array) -> Array:
        """With the chains where the state has them, so that no step pays for a transposition. It is its own inverse."""
        return by_chain.T if sampler.chain_axis else by_chain

    def step(number: Array, carry: tuple[PyTree, Moments]) -> tuple[PyTree, Moments]:
        state, (mean, squares) = carry
        state, _ = sampler.step(streams.fork(2 * number).keys(), state)
        value = as_state(sampler.monitor(state))
        seen = (number - block.batch_start + 1).astype(value.dtype)
        gap = value - mean
        return state, Moments(mean + gap / seen, squares + gap * gap * (1 - 1 / seen))

    def slot(carry: tuple[PyTree, Moments], plan: tuple[Any, Any, Any]) -> tuple[Any, dict[str, Array]]:
        first, end, keep = plan
        state, moments = lax.fori_loop(first, end, step, carry)
        draw = lax.cond(keep, lambda: sampler.draw(streams.fork(2 * end - 1).keys(), state), lambda: blank)
        return (state, moments), draw | {MONITORED: sampler.monitor(state)} if ranked else draw

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sampler.draw, streams.keys(), state))
    plans = block.edges[:-1], block.edges[1:], block.keep
    (state, moments), draws = lax.scan(slot, (state, jax.tree.map(as_state, moments)), plans)
    return state, jax.tree.map(as_state, moments), draws


@partial(jax.jit, static_argnames=("mesh", "ranked"))
def run_block(
    sampler: Sampler,
    block: Block,
    chains: Int[Array, " chain"],
    state: PyTree,
    moments: Moments,
    mesh: Mesh,
    ranked: bool,
) -> tuple[PyTree, Moments, dict[str, Array]]:
    """Run a block with the chains sharded over `mesh`. Draws are (slot, chain, ...); `ranked` adds the monitor."""
    whole = PartitionSpec()
    split = PartitionSpec("chain")
    state_specs = devices.specs(state, sampler.chain_axis)
    return jax.shard_map(
        partial(_run_block, ranked=ranked),
        mesh=mesh,
        in_specs=(whole, whole, split, state_specs, split),
        out_specs=(state_specs, split, PartitionSpec(None, "chain")),
        check_vma=False,
    )(sampler, block, chains, state, moments)
