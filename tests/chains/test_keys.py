"""Every kind of JAX key, under every default kind."""

import jax
import numpy as np
import pytest

from jtomo.chains.keys import as_key, seed_of

KINDS = "threefry2x32", "rbg", "unsafe_rbg"


@pytest.mark.parametrize("default", KINDS)
@pytest.mark.parametrize("kind", KINDS)
def test_any_key_becomes_the_threefry_key_of_its_seed(default, kind):
    expected = jax.random.bits(jax.random.key(7, impl="threefry2x32"))
    with jax.default_prng_impl(default):
        key = jax.random.key(7, impl=kind)
        for seed in (7, key, jax.random.key_data(key)):
            assert jax.random.bits(as_key(seed)) == jax.random.bits(jax.jit(as_key)(seed)) == expected
        assert len({seed_of(part) for part in jax.random.split(key, 20)}) == 20


def test_every_word_of_a_long_key_counts():
    assert len({seed_of(words) for words in np.eye(5, 4, dtype=np.uint32)}) == 5
