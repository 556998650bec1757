"""Slice sampling (Neal, 2003) along lattice moves, for any log density. Pilot phases fit the moves and their windows."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jtomo.base.arrays import AnyArray
from jtomo.chains import Pilot, Sampler
from jtomo.chains.sampler import Host
from jtomo.chains.settings import SUPERCHAINS, superchain_of
from jtomo.chains.variates import Stream
from jtomo.lattice.directions import Directions, fit_directions
from jtomo.lattice.region import Region
from jtomo.lattice.starts import far_apart

_REMEMBERED, _SWEEPS_A_MEMORY = 16, 2
# Every so often a window is far longer than the line, to reach other modes and whatever the pilot missed.
_WIDE_EVERY, _WIDER = 4, 16
# No route goes past this, so that doubles hold every point exactly.
CEILING = 2.0**52


class SliceState(NamedTuple):
    """The chains, along the first axis.

    Attributes:
        points: Where each chain is.
        log_density: Its value there.
        recent: Earlier points, for the pilot's covariance.
        sweeps: How many sweeps have been taken.
        saw_other: Whether the chain has tried another point of finite density.
        saw_invalid: Whether it has tried one where the log density is NaN or +inf.
    """

    points: Int[AnyArray, "chain route"]
    log_density: Float[AnyArray, " chain"]
    recent: Int[AnyArray, "chain memory route"]
    sweeps: Int[AnyArray, " chain"]
    saw_other: Bool[AnyArray, " chain"]
    saw_invalid: Bool[AnyArray, " chain"]

    @classmethod
    def at(cls, points: Int[np.ndarray, "chain route"], log_density: Float[np.ndarray, " chain"]) -> Self:
        recent = points[:, None].repeat(_REMEMBERED, axis=1)
        return cls(points, log_density, recent, np.zeros(len(points), np.int32), *np.zeros((2, len(points)), bool))


class SliceSampler(Sampler):
    """Takes the moves one at a time, since the law need not be a product. `densities` maps over points."""

    chain_axis: ClassVar[int] = 0

    directions: Directions
    longest_line: Float[AnyArray, ""]
    densities: Callable[[Array], Array] = eqx.field(static=True)
    region: Host[Region] = eqx.field(static=True)

    def step(self, keys: Key[Array, " chain"], state: SliceState) -> tuple[SliceState, None]:
        stream, sweep = Stream.of(keys), state.sweeps[0]
        moves, windows, main, reserve, extra = jax.tree.map(jnp.asarray, self.directions)

        def take_move(turn: Array, state: SliceState) -> SliceState:
            index = jnp.where(turn < main, turn, main + (sweep * extra + turn) % jnp.maximum(reserve, 1))
            window = jnp.where((sweep + turn) % _WIDE_EVERY == 0, _WIDER * self.longest_line, windows[index])
            return self._slice(stream.fork(turn), state, moves[index], window)

        state = lax.fori_loop(0, main + extra, take_move, state)
        recent = state.recent.at[:, sweep // _SWEEPS_A_MEMORY % _REMEMBERED].set(state.points)
        return state._replace(recent=recent, sweeps=state.sweeps + 1), None

    def _slice(self, stream: Stream, state: SliceState, move: Int[Array, " route"], window: Array) -> SliceState:
        """Draw a level under the density, lay a window at random over x, and shrink it until x + t u is above the level."""
        origin, dtype = state.points, state.log_density.dtype
        height, offset = stream.uniform((2,), dtype)
        level = state.log_density + jnp.log(height)
        size, rises, falls = jnp.maximum(jnp.abs(move), 1)[None], move[None] > 0, move[None] < 0
        below, above = jnp.floor(origin / size), jnp.floor((CEILING - origin) / size)
        backwards = jnp.where(rises, below, jnp.where(falls, above, jnp.inf)).min(axis=1)
        forwards = jnp.where(falls, below, jnp.where(rises, above, jnp.inf)).min(axis=1)
        left = -jnp.floor(offset * (window + 1))
        low, high = jnp.maximum(left, -backwards), jnp.minimum(left + window, forwards)

        def shrink(carry: tuple) -> tuple:
            attempt, low, high, searching, state = carry
            step = low + jnp.floor(stream.uniform((2,), dtype, attempt)[0] * (high - low + 1))
            proposal = origin + step.astype(origin.dtype)[:, None] * move[None]
            value = self.densities(proposal).astype(dtype)
            tried = searching & (step != 0)
            accepted = tried & jnp.isfinite(value) & (value >= level)
            state = state._replace(
                points=jnp.where(accepted[:, None], proposal, state.points),
                log_density=jnp.where(accepted, value, state.log_density),
                saw_other=state.saw_other | (tried & jnp.isfinite(value)),
                saw_invalid=state.saw_invalid | (tried & ~(value < jnp.inf)),
            )
            low, high = jnp.where(step < 0, step + 1, low), jnp.where(step > 0, step - 1, high)
            return attempt + 1, low, high, tried & ~accepted & (low < high), state

        return lax.while_loop(lambda carry: carry[3].any(), shrink, (1, low, high, low < high, state))[-1]

    def monitor(self, state: SliceState) -> Float[Array, "chain quantity"]:
        return jnp.concatenate([state.points, state.log_density[:, None]], axis=1)

    def draw(self, keys: Key[Array, " chain"], state: SliceState) -> dict[str, Array]:
        return {"points": state.points, "log_density": state.log_density}

    def adapt(self, state: SliceState, pilot: Pilot) -> tuple[Self, SliceState]:
        """Fit the moves to the recent points. The last time, gather the superchains at chains that lie far apart."""
        region, (chains, routes) = self.region.value, state.points.shape
        kept = np.arange(chains)
        if pilot.last:
            # This far under the best, all the points of the region together would have no mass.
            negligible = 30 + routes * np.log1p(region.largest)
            kept = np.flatnonzero(state.log_density >= state.log_density.max() - negligible)
        leaders = kept[far_apart(state.points[kept], state.log_density[kept].argmax(), SUPERCHAINS)]
        constant = pilot.variance[:routes] == 0 if pilot.last else None
        directions = fit_directions(region, state.recent[kept].reshape(-1, routes), state.points[leaders], constant)
        if pilot.last:
            own = leaders[superchain_of(chains)]
            state = state._replace(points=state.points[own], log_density=state.log_density[own])
        return dataclasses.replace(self, directions=directions), state

    def stuck(self, state: SliceState, constant: Bool[np.ndarray, " quantity"]) -> Bool[np.ndarray, " quantity"]:
        region, moves = self.region.value, self.directions.moves
        if constant.all() and not state.saw_other.any() and region.listed_points() is None:
            # A point with −inf all round it may be one of many.
            return np.r_[moves.any(axis=0), False]
        return np.r_[region.blocked(moves, state.points[:SUPERCHAINS], constant[:-1])[1], False]
