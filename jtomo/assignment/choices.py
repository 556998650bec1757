"""The choices that a route set offers, in the few numbers that an equilibrium depends on.

Each pair has a main route, and its other routes are alternatives to it. An alternative matters only by its detour: the
links that it adds and those that it drops. Many pairs face the same detours, as in Bar-Gera's (2010) paired
alternative segments, and such a group chooses as one. A city's millions of route entries thus shrink to thousands.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtomo.base.arrays import AnyArray


class Choices(eqx.Module):
    """Detours as a sparse matrix of signs, and the detour and the group of each alternative.

    Shares are those of the alternatives. The main route has the rest.
    """

    entry_detour: Int[AnyArray, " entry"]
    entry_link: Int[AnyArray, " entry"]
    entry_sign: Int[AnyArray, " entry"]
    detour_of: Int[AnyArray, " alternative"]
    group_of: Int[AnyArray, " alternative"]
    links: int = eqx.field(static=True)
    detours: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    def extra(self, costs: Float[Array, " link"], signed: bool = True) -> Float[Array, " alternative"]:
        """What each alternative costs beyond its main route. Without signs, the sum over the links that differ."""
        signs = self.entry_sign if signed else jnp.abs(self.entry_sign)
        return _sum(signs * costs[self.entry_link], self.entry_detour, self.detours)[self.detour_of]

    def diverted(self, flows: Float[Array, " alternative"], signed: bool = True) -> Float[Array, " link"]:
        """The change on each link when these flows leave their main routes: the transpose of `extra`."""
        signs = self.entry_sign if signed else jnp.abs(self.entry_sign)
        return _sum(signs * _sum(flows, self.detour_of, self.detours)[self.entry_detour], self.entry_link, self.links)

    def total(self, values: Float[Array, " alternative"]) -> Float[Array, " alternative"]:
        """For each alternative, the sum over its group."""
        return _sum(values, self.group_of, self.groups)[self.group_of]

    def least(self, extra: Float[Array, " alternative"]) -> Float[Array, " group"]:
        """The extra cost of each group's cheapest route, which is 0 if that is the main one."""
        return jnp.zeros(self.groups, extra.dtype).at[self.group_of].min(extra, mode="promise_in_bounds")

    def with_idle_alternative(self) -> Self:
        """With a last alternative that changes nothing, in a last group of its own."""
        detour_of, group_of = np.append(self.detour_of, self.detours), np.append(self.group_of, self.groups)
        entries = (
            np.append(part, 0).astype(np.int32) for part in (self.entry_detour, self.entry_link, self.entry_sign)
        )
        return type(self)(*entries, detour_of, group_of, self.links, self.detours + 1, self.groups + 1)  # pyright: ignore

    def padded(self, entries: int, alternatives: int) -> Self:
        """In a larger shape, so that one compiled solver serves a growing set. The last group and detour are idle."""

        def pad(values: np.ndarray, size: int, idle: int) -> np.ndarray:
            return np.pad(values, (0, size - len(values)), constant_values=idle)

        last = alternatives - 1
        return type(self)(
            pad(self.entry_detour, entries, last),
            pad(self.entry_link, entries, 0),
            pad(self.entry_sign, entries, 0),
            pad(self.detour_of, alternatives, last),
            pad(self.group_of, alternatives, last),
            self.links,
            alternatives,
            alternatives,
        )


class Loading(eqx.Module):
    """A demand on some choices: the link flows if all took their main routes, and the trips of each group."""

    choices: Choices
    on_main: Float[AnyArray, " link"]
    trips: Float[AnyArray, " group"]

    @property
    def at_stake(self) -> Float[Array, " alternative"]:
        """The trips that could take each alternative."""
        return jnp.asarray(self.trips)[self.choices.group_of]

    def flows(self, shares: Float[Array, " alternative"]) -> Float[Array, " link"]:
        return self.on_main + self.choices.diverted(self.at_stake * shares)


def _sum(values: Array, places: Array, size: int) -> Array:
    return jax.ops.segment_sum(values, places, size, mode="promise_in_bounds")
