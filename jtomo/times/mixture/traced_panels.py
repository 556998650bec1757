"""Panels of durations that JAX traces. Their shapes come from the candidates, or from bounds if those are traced too."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jtomo.times.mixture.panels import VALUES_AT_ONCE, Panel
from jtomo.times.paths import Paths, is_traced

_ROW_WIDTH = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouping:
    """Trips by their candidates. Those with the same several candidates are a group.

    Attributes:
        route_of: The route of a trip that has one candidate, and otherwise the number of routes.
        routes: Each group's candidates, padded with -1.
        trips: The trips that may be in groups.
        group_of: The group of each of those, or the number of groups for none.
        valid: Whether every trip found its place.
        rows: How many rows of a panel will hold the groups.
    """

    route_of: Int[Array, " trip"]
    routes: Int[Array, "group k"]
    trips: Int[Array, " member"]
    group_of: Int[Array, " member"]
    valid: Bool[Array, ""]
    rows: int = field(metadata={"static": True})

    @classmethod
    def of(cls, candidates: Any) -> Self:
        xp: Any = jnp if is_traced(candidates) else np
        mask = xp.asarray(candidates, bool)
        choices = mask.sum(axis=1)
        route_of = xp.where(choices == 1, mask.argmax(axis=1), mask.shape[1])
        if xp is np:
            trips = xp.flatnonzero(choices > 1)
            sets, group_of, sizes = xp.unique(mask[trips], axis=0, return_inverse=True, return_counts=True)
            group_of, width, rows = group_of.ravel(), choices.max(), int((-(-sizes // _ROW_WIDTH)).sum())
            valid = choices.all()
        else:
            trips = jnp.arange(len(mask))
            sets, group_of, valid = _distinct_sets(mask)
            width, rows = mask.shape[1], len(mask) // _ROW_WIDTH + len(sets)
        order = xp.argsort(~sets, axis=1, stable=True)[:, :width]
        routes = xp.where(xp.take_along_axis(sets, order, axis=1), order, -1)
        return cls(route_of, routes, trips, group_of, valid, rows)


def _distinct_sets(mask: Bool[Array, "trip route"]) -> tuple[Bool[Array, "group route"], Array, Array]:
    """Up to one set of several candidates for each route, each trip's set, and whether that was enough."""
    groups, choices = min(mask.shape), mask.sum(axis=1)
    # A random sum stands for a set. The last line would catch a clash.
    salts = np.random.default_rng(0).integers(2**32, size=mask.shape[1], dtype=np.uint32)
    none = np.uint32(2**32 - 1)
    codes = jnp.where(choices > 1, (mask * salts).sum(axis=1, dtype=jnp.uint32), none)
    distinct, first = jnp.unique(codes, return_index=True, size=groups, fill_value=none)
    # A spare group has no trips, but needs a route for its terms to be finite.
    sets = jnp.where((distinct == none)[:, None], jnp.arange(mask.shape[1]) == mask[0].argmax(), mask[first])
    group_of = jnp.where(choices > 1, jnp.searchsorted(distinct, codes), groups)
    return sets, group_of, ((choices == 1) | ((choices > 1) & (sets[group_of] == mask).all(axis=1))).all()


def known_panel(paths: Paths, route_of: Int[Array, " trip"], values: Float[Array, " trip"]) -> Panel:
    """Two points for each route, with the count, mean and variance of its known trips (Yin et al., 2015, appendix A)."""
    count = len(paths.links)
    sizes, means, variances = moments(route_of, values, count)
    sd = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)
    points = means[:, None] + sd[:, None] * jnp.array([-1, 1])
    # A route without trips may have no links either, so it borrows the longest route's.
    routes = jnp.where(sizes > 0, jnp.arange(count), paths.crossings.sum(axis=1).argmax())
    counts = jnp.stack([sizes, sizes], axis=1) / 2
    return _panel(paths, routes[:, None], sizes, jnp.arange(count)[None], points[None], counts[None])


def mixture_panel(paths: Paths, grouping: Grouping, values: Float[Array, " trip"]) -> Panel:
    """Every trip of unknown route, in rows that each belong to one group."""
    groups, k = grouping.routes.shape
    chunks = -(-grouping.rows * _ROW_WIDTH * k // VALUES_AT_ONCE)
    rows = -(-grouping.rows // chunks)
    order = jnp.argsort(grouping.group_of)
    group_of = grouping.group_of[order]
    sizes = jnp.bincount(group_of, length=groups)
    own_rows = -(-sizes // _ROW_WIDTH)
    shifts = (jnp.cumsum(own_rows) - own_rows) * _ROW_WIDTH - (jnp.cumsum(sizes) - sizes)
    cells = chunks * rows * _ROW_WIDTH
    places = jnp.where(group_of < groups, jnp.arange(len(order)) + shifts[group_of], cells)
    trip_in = jnp.full(cells, -1).at[places].set(grouping.trips[order], mode="drop").reshape(chunks, rows, -1)
    row_groups = jnp.zeros(chunks * rows, group_of.dtype).at[places // _ROW_WIDTH].set(group_of, mode="drop")
    counts = (trip_in >= 0).astype(float)
    return _panel(
        paths, grouping.routes, sizes.astype(float), row_groups.reshape(chunks, rows), values[trip_in], counts
    )


def moments(labels: Int[Array, " value"], values: Float[Array, " value"], size: int) -> tuple[Array, Array, Array]:
    """The number, mean and variance of the values with each label below `size`."""
    counts = jax.ops.segment_sum(jnp.ones(len(labels)), labels, size)
    means = jax.ops.segment_sum(values, labels, size) / jnp.maximum(counts, 1)
    return counts, means, jax.ops.segment_sum((values - means[labels]) ** 2, labels, size) / jnp.maximum(counts, 1)


def quantiles(labels: Int[Array, " value"], values: Float[Array, " value"], levels: Float[Array, "label n"]) -> Array:
    """Quantiles of the values with each label, as `Groups.quantiles` gives them."""
    ordered = values[jnp.lexsort((values, labels))]
    sizes = jnp.bincount(labels, length=len(levels))[:, None]
    places = jnp.cumsum(sizes, axis=0) - sizes + levels * jnp.maximum(sizes - 1, 0)
    return (ordered[jnp.floor(places).astype(int)] + ordered[jnp.ceil(places).astype(int)]) / 2


def _panel(paths: Paths, routes: Array, sizes: Array, group_of: Array, values: Array, counts: Array) -> Panel:
    slots = jnp.arange(routes.size).repeat(paths.links.shape[1])
    links, crossings = paths.links[routes], paths.crossings[routes] * (routes >= 0)[..., None]
    return Panel(routes, sizes, slots, links.ravel(), crossings.ravel(), group_of, values, counts, 0 * counts)
