"""From the seed or key that a user gives, to the random streams of a job."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key

from jtomo.base.errors import InputError
from jtomo.chains.variates import KEY_KIND, Stream, key_words

Seed: TypeAlias = int | Array


def as_key(seed: Seed | np.ndarray) -> Key[Array, ""]:
    """A threefry key, whatever JAX's default kind. Use it in place of `jax.random.wrap_key_data`.

    Args:
        seed: A whole number, a typed key of any kind, or a key's data. It may be traced.

    Returns:
        The key. `jax.random.key(n)` gives the same one as n, under threefry, rbg and unsafe_rbg alike.
    """
    if isinstance(seed, int | np.integer):
        if not 0 <= seed < 2**63:
            raise InputError(f"seed is {seed}. Give a whole number from 0 to 2^63 - 1.")
        seed = np.array(divmod(int(seed), 2**32), np.uint32)
    if not isinstance(seed, jax.Array | np.ndarray):
        raise InputError(f"key is {seed!r}. Give a whole-number seed or a JAX key, and the options by name.")
    if seed.ndim == 0 and jnp.issubdtype(seed.dtype, jnp.integer):
        return jax.random.key(seed, impl=KEY_KIND)
    return jax.random.wrap_key_data(key_words(seed), impl=KEY_KIND)


def seed_of(seed: Seed) -> int:
    """The whole number that gives this key."""
    high, low = np.asarray(jax.random.key_data(as_key(seed))).tolist()
    return high * 2**32 + low


def host_generator(seed: Seed, purpose: int = 0) -> np.random.Generator:
    """A NumPy generator for the set-up that runs on the host."""
    return np.random.default_rng([seed_of(seed), purpose])


def chain_keys(key: Key[Array, ""], chains: Int[Array, " chain"]) -> Key[Array, " chain"]:
    """One key for each chain number, which depends on nothing else."""
    return Stream.of(key[None]).fork(0).fork(chains).keys()
