"""NumPyro's No-U-Turn kernel as a `Sampler`, so that it shares the driver's stopping rule, devices and checkpoints."""

from abc import abstractmethod
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jtomo.base.errors import warning_if
from jtomo.chains.run import Run
from jtomo.chains.sampler import Sampler
from jtomo.chains.settings import superchain_of
from jtomo.chains.variates import KEY_KIND, key_words

# NumPyro takes half a second to import, so it is loaded only once a kernel is needed.
HMCState: TypeAlias = Any


class Target(eqx.Module):
    """A density over one flat, unconstrained vector. Its methods see a single chain."""

    @abstractmethod
    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]: ...

    @abstractmethod
    def draw(self, key: Key[Array, ""], position: Float[Array, " size"]) -> dict[str, Array]:
        """The arrays to keep."""

    def monitor(self, position: Float[Array, " size"]) -> Float[Array, " quantity"]:
        return position


class Nuts(Sampler):
    """Each chain tunes its step size and mass in its first `warmup` steps, so give the `Plan` that many."""

    target: Target
    warmup: int = eqx.field(static=True)
    dense_mass: bool = eqx.field(static=True, default=False)
    acceptance: float = eqx.field(static=True, default=0.85)
    depth: int = eqx.field(static=True, default=8)

    def start(self, positions: Float[np.ndarray, "superchain size"], chains: int) -> HMCState:
        """The first state, from a position for each superchain."""
        first = jax.device_get(_first_states(self, positions))
        return jax.tree.map(lambda leaf: leaf[superchain_of(chains) % len(positions)], first)

    def step(self, keys: Key[Array, " chain"], state: HMCState) -> tuple[HMCState, Array]:
        def one(key: Array, state: HMCState) -> HMCState:
            after = self._kernel(state.z)[1](state._replace(rng_key=key_words(key)))
            return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)

        # The state holds a key's bare data, which NumPyro reads as JAX's default kind.
        with jax.default_prng_impl(KEY_KIND):
            state = jax.vmap(one)(keys, state)
        return state, state.diverging

    def monitor(self, state: HMCState) -> Float[Array, "chain quantity"]:
        return jax.vmap(self.target.monitor)(state.z)

    def draw(self, keys: Key[Array, " chain"], state: HMCState) -> dict[str, Array]:
        return jax.vmap(self.target.draw)(keys, state.z) | {"diverging": state.diverging}

    def _potential(self, position: Array) -> Float[Array, ""]:
        potential = -self.target.log_density(position)
        # Further out, a dense mass can overflow the kinetic energy to minus infinity, and such a step would be accepted.
        return jnp.where(potential > float(jnp.finfo(potential.dtype).max) ** 0.4, jnp.inf, potential)

    def _kernel(self, position: Array) -> tuple[HMCState, Any]:
        from numpyro.infer.hmc import hmc

        # NumPyro's `init` also configures its `sample`. Where only that is wanted, XLA drops the rest as unused.
        init, sample = hmc(self._potential, algo="NUTS")
        state = init(
            position,
            self.warmup,
            step_size=0.2,
            dense_mass=self.dense_mass,
            target_accept_prob=self.acceptance,
            max_tree_depth=self.depth,
            trajectory_length=None,
            rng_key=jnp.zeros(2, jnp.uint32),
        )
        return state, sample


@jax.jit
def _first_states(sampler: Nuts, positions: Float[Array, "superchain size"]) -> HMCState:
    with jax.default_prng_impl(KEY_KIND):
        return jax.vmap(lambda position: sampler._kernel(position)[0])(positions)


def divergence_warnings(run: Run) -> list[str]:
    share = run.draws["diverging"].mean()
    return warning_if(share > 0.005, f"{share:.1%} of the NUTS steps diverged, so the intervals may be too narrow.")
