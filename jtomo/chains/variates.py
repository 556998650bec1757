"""Random variates for arrays with the chains last, ten to twenty times cheaper on a CPU than `jax.random`'s.

A chain's key is hashed with a counter, so its numbers depend on that key alone. The rejection samplers
redraw a whole array at once, where `jax.random` runs a loop for every element.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Key, UInt32

from jtomo.chains.special import log_rising_excess

KEY_KIND = "threefry2x32"


def _mix(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """An invertible multiply-xorshift hash, with the low-bias constants that Wellons found."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def key_words(keys: Array | np.ndarray) -> UInt32[Array, "*batch 2"]:
    """64 bits from keys of any kind, or from their data. An rbg key has 128, whose halves are equal when it is new."""
    words = jax.random.key_data(keys) if jnp.issubdtype(keys.dtype, jax.dtypes.prng_key) else jnp.asarray(keys)
    return words[..., :2] ^ _mix(words[..., :2] ^ words[..., 2:]) if words.shape[-1:] == (4,) else words


class Stream(NamedTuple):
    """64 random bits for each chain. Use a stream for one purpose, and `fork` it for each further one."""

    first: UInt32[Array, " chain"]
    second: UInt32[Array, " chain"]

    @classmethod
    def of(cls, keys: Key[Array, " chain"]) -> Self:
        words = key_words(keys)
        return cls(words[:, 0], words[:, 1])

    def keys(self) -> Key[Array, " chain"]:
        return jax.random.wrap_key_data(jnp.stack(self, axis=1), impl=KEY_KIND)

    def fork(self, number: Array | int) -> Self:
        salt = (jnp.asarray(number).astype(jnp.uint32) + 1) * np.uint32(0x85EBCA6B)
        first = _mix(self.second + salt) ^ self.first
        second = _mix(first - salt) ^ self.second
        return type(self)(_mix(second ^ salt) ^ first, second)

    def uniform(self, shape: tuple[int, ...], dtype: Any, block: Array | int = 0) -> Float[Array, "*shape chain"]:
        """Numbers strictly between 0 and 1. Blocks of one shape with different numbers are independent."""
        size = math.prod(shape)
        counter = jnp.arange(size, dtype=jnp.uint32) + jnp.asarray(block).astype(jnp.uint32) * size
        first, second = (jnp.expand_dims(word, range(len(shape))) for word in self)
        bits = _mix(_mix(counter.reshape(*shape, 1) * np.uint32(0x9E3779B9) + first) ^ second)
        used = min(jnp.finfo(dtype).nmant, 31)
        return ((bits >> (32 - used)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-used

    def normal(self, shape: tuple[int, ...], dtype: Any, block: Array | int = 0) -> Float[Array, "*shape chain"]:
        return math.sqrt(2) * lax.erf_inv(2 * self.uniform(shape, dtype, block) - 1)


def _first_accepted(propose: Callable[[Array], tuple[Array, Array]], value: Array, done: Bool[Array, "..."]) -> Array:
    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, value, done = carry
        candidate, accepted = propose(turn)
        return turn + 1, jnp.where(done, value, candidate), done | accepted

    # The limit on turns is only ever reached by NaN.
    return lax.while_loop(lambda carry: (carry[0] < 100) & ~carry[2].all(), attempt, (jnp.int32(0), value, done))[1]


def log_gamma(stream: Stream, shape: Float[Array, "*batch chain"]) -> Float[Array, "*batch chain"]:
    """The logarithm of Gamma(shape, 1) variates, by Marsaglia and Tsang (2000). Tiny shapes would underflow without it."""
    batch, dtype = shape.shape[:-1], shape.dtype
    centre = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def propose(turn: Array) -> tuple[Array, Array]:
        normal = stream.normal(batch, dtype, 2 * turn + 1)
        change = normal * lax.rsqrt(9 * centre)
        log_root = jnp.log1p(jnp.maximum(change, -0.999999))
        log_ratio = 3 * centre * (log_root - change * (1 + change * (change / 3 - 1 / 2)))
        return log_root, (change > -1) & (jnp.log(stream.uniform(batch, dtype, 2 * turn + 2)) < log_ratio)

    log_root = _first_accepted(propose, jnp.zeros_like(shape), jnp.zeros(shape.shape, bool))
    return jnp.log(centre) + 3 * log_root + jnp.where(shape < 1, jnp.log(stream.uniform(batch, dtype)) / shape, 0)


def binomial(
    stream: Stream, trials: Float[Array, "*batch chain"], log_odds: Float[Array, "*batch chain"]
) -> Float[Array, "*batch chain"]:
    """Binomial variates: by inversion where few successes are expected, and otherwise by Hörmann's (1993) BTRS."""
    batch, dtype = trials.shape[:-1], trials.dtype
    odds = jnp.exp(-jnp.abs(log_odds))
    chance = odds / (1 + odds)
    few = trials * chance < 10

    def count_up(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, successes, left, mass = carry
        for _ in range(4):
            left, count = left - mass, count + 1
            mass = mass * odds * (trials - count + 1) / count
            # Rounding can leave a sliver of probability that no term covers.
            left = jnp.where(mass > jnp.finfo(dtype).eps ** 2, left, 0)
            successes += left > 0
        return count, successes, left, mass

    left = jnp.where(few, stream.uniform(batch, dtype), 0)
    first = jnp.zeros((), dtype), jnp.zeros_like(trials), left, jnp.exp(-trials * jnp.log1p(odds))
    inverted = lax.while_loop(lambda carry: (carry[2] > 0).any(), count_up, first)[1]

    sd = jnp.sqrt(trials * chance * (1 - chance))
    slope = 1.15 + 2.53 * sd
    bend = -0.0873 + 0.0248 * slope + 0.01 * chance
    mode = jnp.floor((trials + 1) * chance)

    def propose(turn: Array) -> tuple[Array, Array]:
        centred = stream.uniform(batch, dtype, 2 * turn + 1) - 0.5
        edge = 0.5 - jnp.abs(centred)
        count = jnp.floor((2 * bend / edge + slope) * centred + trials * chance + 0.5)
        height = stream.uniform(batch, dtype, 2 * turn + 2) * (2.83 + 5.1 / slope) * sd / (bend / edge**2 + slope)
        change = jnp.clip(count, 0, trials) - mode
        failures = trials - mode + 1
        log_mass = change * jnp.log(odds * failures / (mode + 1))
        log_mass -= log_rising_excess(mode + 1, change) + log_rising_excess(failures, -change)
        return count, (count >= 0) & (count <= trials) & (jnp.log(height) <= log_mass)

    rarer = _first_accepted(propose, inverted, few)
    return jnp.where(log_odds > 0, trials - rarer, rarer)


def poisson(stream: Stream, mean: Float[Array, "*batch chain"]) -> Float[Array, "*batch chain"]:
    """Poisson variates, as the successes in so many trials that the two laws agree to rounding."""
    trials = (mean + 1) * 2.0**30
    return binomial(stream, trials, jnp.log(mean / (trials - mean)))
