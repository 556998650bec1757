"""From the seed or key that a user gives, to the random streams of a job."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key

from jtomo.base.errors import InputError
from jtomo.chains.variates import Stream

Seed: TypeAlias = int | Array


def as_key(seed: Seed) -> Key[Array, ""]:
    """A typed key from a whole number, a typed key or a legacy key."""
    if isinstance(seed, int | np.integer):
        if not 0 <= seed < 2**63:
            raise InputError(f"seed is {seed}. Give a whole number from 0 to 2^63 - 1.")
        return jax.random.wrap_key_data(jnp.asarray(np.array(divmod(int(seed), 2**32), np.uint32)))
    if not isinstance(seed, jax.Array | np.ndarray):
        raise InputError(f"key is {seed!r}. Give a whole-number seed or a JAX key, and the options by name.")
    return seed if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(seed)


def seed_of(seed: Seed) -> int:
    """The whole number that gives this key."""
    high, low = np.asarray(jax.random.key_data(as_key(seed))).tolist()[-2:]
    return high * 2**32 + low


def host_generator(seed: Seed, purpose: int = 0) -> np.random.Generator:
    """A NumPy generator for the set-up that runs on the host."""
    return np.random.default_rng([seed_of(seed), purpose])


def chain_keys(key: Key[Array, ""], chains: Int[Array, " chain"]) -> Key[Array, " chain"]:
    """One key for each chain number, which depends on nothing else."""
    return Stream.of(key[None]).fork(0).fork(chains).keys()
