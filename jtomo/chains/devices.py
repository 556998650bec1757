"""Spreading chains or starts over the visible devices, on one host or many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


def mesh_for(size: int) -> Mesh:
    """The devices that share `size` chains: all of them, or on one host as many as there are chains."""
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:size]
    return Mesh(np.array(devices), ("chain",))


def spec(axis: int | None, ndim: int) -> PartitionSpec:
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * (axis % ndim), "chain")


def specs(tree: PyTree, axis: int | None) -> PyTree:
    return jax.tree.map(lambda leaf: spec(axis, leaf.ndim), tree)


def place(tree: PyTree, mesh: Mesh, axis: int | None) -> PyTree:
    """Split host arrays along `axis`, or copy them to every device. Repeats pad the axis so that it divides evenly."""

    def place_leaf(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
        if axis is not None:
            size = leaf.shape[axis]
            leaf = leaf.take(np.arange(size + -size % mesh.size), axis, mode="wrap")
        return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, spec(axis, leaf.ndim)), leaf.__getitem__)

    return jax.tree.map(place_leaf, tree)


def fetch(tree: PyTree, size: int, axis: int) -> PyTree:
    """Undo `place`: whole NumPy arrays on every host, without the padding."""

    def fetch_leaf(leaf: jax.Array) -> np.ndarray:
        whole = np.asarray(leaf if leaf.is_fully_addressable else multihost_utils.process_allgather(leaf, tiled=True))
        return whole[(slice(None),) * (axis % whole.ndim) + (slice(size),)]

    return jax.tree.map(fetch_leaf, tree)


def largest(*values: float) -> list[float]:
    """Each value's maximum over the hosts, so that all of them take the same decision."""
    if jax.process_count() == 1:
        return list(values)
    return np.max(multihost_utils.process_allgather(np.array(values, np.float32)), axis=0).tolist()


def is_writer() -> bool:
    """Whether this is the one process that writes files."""
    return jax.process_index() == 0


def map_starts(function: Callable[[Any, Any], Any], shared: PyTree, starts: PyTree) -> PyTree:
    """`function(shared, start)` for each start along the first axis: vectorised on a device, and sharded over devices.

    Arrays in `shared` are traced and the rest is static, so one function compiles once for all data of a shape.
    """
    return map_chains(_each_start, (function, shared), starts, axis=0)


def _each_start(shared: tuple[Callable[[Any, Any], Any], PyTree], starts: PyTree) -> PyTree:
    return jax.vmap(partial(*shared))(starts)


def map_chains(function: Callable[[Any, Any], Any], shared: PyTree, chains: PyTree, axis: int) -> PyTree:
    """`function(shared, part)` on each device's part of arrays that, like the results, have their chains along `axis`."""
    size = jax.tree.leaves(chains)[0].shape[axis]
    mesh = mesh_for(size)
    arrays, static = eqx.partition(shared, eqx.is_array)
    return fetch(
        _map_chains(function, place(arrays, mesh, None), static, place(chains, mesh, axis), mesh, axis), size, axis
    )


@eqx.filter_jit
def _map_chains(function: Callable, arrays: PyTree, static: PyTree, chains: PyTree, mesh: Mesh, axis: int) -> PyTree:
    def on_device(arrays: PyTree, chains: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), function(eqx.combine(arrays, static), chains))

    inputs = PartitionSpec(), specs(chains, axis)
    results = jax.shard_map(on_device, mesh=mesh, in_specs=inputs, out_specs=PartitionSpec("chain"), check_vma=False)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), results(arrays, chains))
