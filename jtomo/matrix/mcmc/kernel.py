"""Whole-number matrices with both margins exact (Carvalho, section 2.3), under any law that is a product over pairs."""

import dataclasses
from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jtomo.chains import Pilot, Sampler
from jtomo.chains.metropolis import total
from jtomo.chains.variates import Stream
from jtomo.lattice.line import Weights
from jtomo.lattice.schedule import Schedule
from jtomo.lattice.sweep import sweep
from jtomo.matrix.mcmc.quiet_swaps import QuietSwaps
from jtomo.matrix.mcmc.rotation import rotate

Latent = Float[Array, "latent chain"]
# No run would ever visit a pair with a smaller mean, and single precision could not hold it.
SMALLEST_MEAN = 1e-20
_SMALLEST_ANCHOR = 1e-4
# A pair that never moved is stuck if its expected trips lie this far from where it stayed.
_STUCK_GAP = 0.25
_SWEEPS_BETWEEN_ROTATIONS = 2


def weights_of(mean: Array | np.ndarray, dispersion: Array | None = None) -> Weights:
    """Poisson or negative binomial laws whose means meet the margins, and so can centre the proposals."""
    return Weights(jnp.maximum(mean, SMALLEST_MEAN), jnp.maximum(mean, _SMALLEST_ANCHOR), dispersion)


class Law(eqx.Module):
    """A model's weight for each pair's trips, which may depend on latent values that each chain holds."""

    names: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def weights(self, latent: Latent) -> Weights: ...

    def update(self, stream: Stream, latent: Latent, trips: Int[Array, "cell chain"]) -> Latent:
        return latent

    def sweeps(self) -> Int[Array, ""] | int:
        """How many sweeps follow each update."""
        return 1

    def monitor(self, latent: Latent, mean_cost: Float[Array, " chain"]) -> Float[Array, "name chain"]:
        """The quantities in `names`."""
        return latent

    def parameters(self, latent: Latent) -> dict[str, Float[Array, " chain"]]:
        return {}

    def adapt(self, mean: Float[np.ndarray, " name"], variance: Float[np.ndarray, " name"]) -> Self:
        """Tune on the host, from a pilot's moments of the quantities in `names`."""
        return self

    def doubts(self, mean: Float[np.ndarray, " name"], error: Float[np.ndarray, " name"]) -> list[str]:
        """Reasons not to trust a finished run, from the means of those quantities and their standard errors."""
        return []


class KnownLaw(Law):
    """The same weights at every step."""

    known: Weights

    def weights(self, latent: Latent) -> Weights:
        return jax.tree.map(jnp.asarray, self.known)


class MatrixState(NamedTuple):
    """The chains, along the last axis. `trips` is the table of the zones that are not empty, flattened."""

    trips: Int[Array, "cell chain"]
    latent: Latent
    sweeps: Int[Array, " chain"]


class MatrixInfo(NamedTuple):
    """How many cycle moves of the step changed each chain."""

    moves: Float[Array, " chain"]


class MatrixSampler(Sampler):
    """Metropolis within Gibbs, for all chains at once. `jtomo.matrix.init` makes one, with its first state."""

    chain_axis: ClassVar[int] = -1

    law: Law
    schedule: Schedule
    rotations: Int[np.ndarray, ""]
    support: Bool[np.ndarray, "origin destination"]
    cost_shares: Float[np.ndarray, "cell 1"]
    expected: Float[np.ndarray, " cell"]
    rows: Int[np.ndarray, " origin"]
    columns: Int[np.ndarray, " destination"]
    shape: tuple[int, int] = eqx.field(static=True)
    swaps: QuietSwaps | None = None

    def step(self, keys: Key[Array, " chain"], state: MatrixState) -> tuple[MatrixState, MatrixInfo]:
        stream, support = Stream.of(keys), jnp.asarray(self.support)
        latent = self.law.update(stream.fork(0), state.latent, state.trips)
        weights = self.law.weights(latent)

        def take_sweep(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            own = stream.fork(1 + turn)
            number = state.sweeps[0] + turn
            trips, moves = sweep(own, carry[0], self.schedule, weights, number)
            if self.swaps is not None:
                trips, swapped = self.swaps.sweep(own.fork(-2), trips, weights)
                moves += swapped
            rotations = jnp.where(number % _SWEEPS_BETWEEN_ROTATIONS == 0, self.rotations, 0)
            trips = lax.fori_loop(0, rotations, lambda i, now: rotate(own.fork(i), now, support, weights), trips)
            return trips, carry[1] + moves

        sweeps = jnp.asarray(self.law.sweeps(), jnp.int32)
        trips, moves = lax.fori_loop(0, sweeps, take_sweep, (state.trips, jnp.zeros(len(keys), weights.mean.dtype)))
        return MatrixState(trips, latent, state.sweeps + sweeps), MatrixInfo(moves)

    def monitor(self, state: MatrixState) -> Float[Array, "chain quantity"]:
        """Every pair's trips, the mean cost less its expected value, and then the law's own quantities."""
        trips = state.trips.astype(self.expected.dtype)
        mean_cost = total((trips - self.expected[:, None]) * self.cost_shares)
        return jnp.concatenate([trips, mean_cost[None], self.law.monitor(state.latent, mean_cost)]).T

    def draw(self, keys: Key[Array, " chain"], state: MatrixState) -> dict[str, Array]:
        """`trips` among all the problem's zones, and the model's parameters, with the chains first."""
        trips = state.trips.T.reshape(-1, *self.support.shape).astype(jnp.int32)
        if self.support.shape != self.shape:
            empty = jnp.zeros((len(trips), *self.shape), trips.dtype)
            trips = empty.at[:, self.rows[:, None], self.columns[None]].set(trips)
        return {"trips": trips} | self.law.parameters(state.latent)

    def adapt(self, state: MatrixState, pilot: Pilot) -> tuple[Self, MatrixState]:
        own = slice(self.support.size + 1, None)
        return dataclasses.replace(self, law=self.law.adapt(pilot.mean[own], pilot.variance[own])), state

    def stuck(self, state: MatrixState, constant: Bool[np.ndarray, " quantity"]) -> Bool[np.ndarray, " quantity"]:
        movable = np.isin(np.arange(self.support.size), self.schedule.coordinates)
        if self.swaps is not None:
            movable |= np.isin(np.arange(self.support.size), self.swaps.cells)
        astray = movable & (np.abs(np.asarray(state.trips)[:, 0] - self.expected) > _STUCK_GAP)
        return constant & np.r_[astray, np.zeros(len(constant) - len(astray), bool)]
