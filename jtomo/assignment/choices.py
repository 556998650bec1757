"""The choices that a route set offers, in the few numbers that an equilibrium depends on.

Each pair has a main route, and its other routes are alternatives to it. An alternative matters only by its detour: the
links that it adds and those that it drops. Many pairs face the same detours, as in Bar-Gera's (2010) paired
alternative segments, and such a group chooses as one. A city's millions of route entries thus shrink to thousands.
"""

from functools import reduce
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jtomo.base.arrays import AnyArray

_BLOCK = 8


class SignedSums(eqx.Module):
    """A sparse matrix of signs, with each row's entries in blocks, since gathering is far cheaper than scattering.

    An entry is 0 for nothing, 2 × column + 1 for a plus, and 2 × column + 2 for a minus.
    """

    entries: Int[AnyArray, "place block"]
    row_of: Int[AnyArray, " block"]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        lengths = np.diff(matrix.indptr)
        blocks = -(-lengths // _BLOCK)
        entries = np.zeros(_BLOCK * blocks.sum(), np.int32)
        shifts = np.repeat(_BLOCK * (blocks.cumsum() - blocks) - matrix.indptr[:-1], lengths)
        entries[np.arange(matrix.nnz) + shifts] = 2 * matrix.indices + 1 + (matrix.data < 0)
        return cls(entries.reshape(-1, _BLOCK).T, np.repeat(np.arange(len(lengths), dtype=np.int32), blocks))

    def __call__(self, values: Float[Array, "column *case"], rows: int, signed: bool) -> Float[Array, "row *case"]:
        both = jnp.stack([values, -values if signed else values], axis=1).reshape(-1, *values.shape[1:])
        table = jnp.concatenate([jnp.zeros_like(both[:1]), both])
        return _sum(reduce(jnp.add, (_take(table, entries) for entries in self.entries)), self.row_of, rows)

    def padded(self, blocks: int) -> Self:
        spare = blocks - len(self.row_of)
        return type(self)(np.pad(self.entries, ((0, 0), (0, spare))), np.pad(self.row_of, (0, spare)))


class Choices(eqx.Module):
    """The detours by the links and its transpose, and the detour and the group of each alternative.

    Shares are those of the alternatives, and the main route has the rest. Values may have further axes after the first.
    """

    by_detour: SignedSums
    by_link: SignedSums
    detour_of: Int[AnyArray, " alternative"]
    group_of: Int[AnyArray, " alternative"]
    links: int = eqx.field(static=True)
    detours: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    def extra(self, costs: Float[Array, "link *case"], signed: bool = True) -> Float[Array, "alternative *case"]:
        """What each alternative costs beyond its main route. Without signs, the sum over the links that differ."""
        return _take(self.by_detour(costs, self.detours, signed), self.detour_of)

    def diverted(self, flows: Float[Array, "alternative *case"], signed: bool = True) -> Float[Array, "link *case"]:
        """The change on each link when these flows leave their main routes: the transpose of `extra`."""
        return self.by_link(_sum(flows, self.detour_of, self.detours), self.links, signed)

    def total(self, values: Float[Array, "alternative *case"]) -> Float[Array, "alternative *case"]:
        """For each alternative, the sum over its group."""
        return _take(_sum(values, self.group_of, self.groups), self.group_of)

    def least(self, extra: Float[Array, "alternative *case"]) -> Float[Array, "group *case"]:
        """The extra cost of each group's cheapest route, which is 0 if that is the main one."""
        least = jnp.zeros((self.groups, *extra.shape[1:]), extra.dtype)
        return least.at[self.group_of].min(extra, mode="promise_in_bounds")

    @property
    def size(self) -> int:
        """The least `size` that `padded` takes."""
        blocks = max(len(self.by_detour.row_of), len(self.by_link.row_of) - self.links)
        return max(-(-blocks // 2), len(self.detour_of) + 1, self.groups + 1)

    def padded(self, size: int) -> Self:
        """With this many alternatives, so that one compiled solver serves a growing set. Those added change nothing."""
        places = (np.pad(of, (0, size - len(of)), constant_values=size - 1) for of in (self.detour_of, self.group_of))
        sums = self.by_detour.padded(2 * size), self.by_link.padded(2 * size + self.links)
        return type(self)(*sums, *places, self.links, size, size)  # pyright: ignore[reportCallIssue]

    def with_idle_alternative(self) -> Self:
        """With a last alternative that changes nothing, in a last group of its own, so that no array is empty."""
        sums = (part.padded(len(part.row_of) + 1) for part in (self.by_detour, self.by_link))
        places = np.append(self.detour_of, self.detours), np.append(self.group_of, self.groups)
        return type(self)(*sums, *places, self.links, self.detours + 1, self.groups + 1)  # pyright: ignore[reportCallIssue]


class Loading(eqx.Module):
    """A demand on some choices: the link flows if all took their main routes, and the trips of each group."""

    choices: Choices
    on_main: Float[AnyArray, " link"]
    trips: Float[AnyArray, " group"]

    @property
    def at_stake(self) -> Float[Array, " alternative"]:
        """The trips that could take each alternative."""
        return _take(jnp.asarray(self.trips), self.choices.group_of)

    def flows(self, shares: Float[Array, " alternative"]) -> Float[Array, " link"]:
        return self.on_main + self.choices.diverted(self.at_stake * shares)


def _take(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sum(values: Array, places: Array, size: int) -> Array:
    return jax.ops.segment_sum(values, places, size, mode="promise_in_bounds")
