"""A base for modules that users pass to `jax.jit` as functions."""

import equinox as eqx


class CallableModule(eqx.Module):
    """`jit` hashes its function, and a module hashes its arrays, which cannot be done. This one is hashed by identity."""

    def __hash__(self) -> int:
        return id(self)
