"""The linear-Gaussian model that the three methods share, as arrays on the device.

    x_t = offset_t + scale_t ∘ (loading s_t) + level_scale_t ∘ levels + ε_t,   Var ε = φ m + τ² m² + the profile's error
    s_t = (deviations z_t = F z_{t−1} + u_t, levels, shared factors), and with lags also ε_t and earlier flows

In the relative model the offset and the scale are the usual flows, and m is the flow's size. The paper's has x = z.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, cho_solve
from jaxtyping import Array, Float, Int, Key

from jtomo import kalman
from jtomo.dynamic.state_space.layout import Sizes
from jtomo.dynamic.state_space.parameters import Parameters


class Smoothed(NamedTuple):
    """The state of each period, the moments of the flows without ε, Var ε, and each step's R."""

    states: kalman.Gaussian
    signal: Float[Array, "period route"]
    signal_variance: Float[Array, "period route"]
    noise: Float[Array, "period route"]
    errors: Float[Array, "step width width"]


class Trajectory(NamedTuple):
    deviations: Float[Array, "period route"]
    flows: Float[Array, "period route"]
    count_errors: Float[Array, "step width"]


class Design(eqx.Module):
    """Everything but the parameters.

    Attributes:
        values: The observations, less what the offsets explain.
        noise_parts: The three terms of Var ε. `observed_noise_parts` are their sums over what each step observes.
        terms: The observation and the cell of each ε that is observed directly; `times` is how often.
        growth: What multiplies a diagonal transition in each period (equation 26).
        volatility: What multiplies the variance of u, so that it grows with the flow.
        carry: The rows of the transition that give the earlier flows.
        start: The mean of the first deviations, and what their variance has beyond the typical deviation's.
    """

    sizes: Sizes = eqx.field(static=True)
    period: Int[Array, " step"]
    last_step: Int[Array, " period"]
    values: Float[Array, "step width"]
    observation: Float[Array, "step width state"]
    variance: Float[Array, "step width"]
    error_base: Float[Array, "step width"]
    noise_parts: Float[Array, "3 period route"]
    observed_noise_parts: Float[Array, "3 step width width"]
    terms: Int[Array, "2 term"]
    times: Float[Array, " term"]
    offset: Float[Array, "period route"]
    scale: Float[Array, "period route"]
    loading: Float[Array, "route state"]
    factor_kinds: Int[Array, " factor"]
    level_scale: Float[Array, "period level"]
    growth: Float[Array, "period route"]
    volatility: Float[Array, "period route"]
    carry: Float[Array, "period carried state"]
    start: Float[Array, "2 route"]

    def noise(self, parameters: Parameters) -> Float[Array, "period route"]:
        """Var ε."""
        return _weighted(parameters, self.noise_parts)

    def count_variance(self, parameters: Parameters) -> Float[Array, "step width"]:
        return self.variance + (parameters.count_error * self.error_base) ** 2

    def state_space(self, parameters: Parameters) -> kalman.StateSpace:
        sizes, routes = self.sizes, self.sizes.deviations
        factor_sd = parameters.factor_sd[self.factor_kinds]
        factor_memory = parameters.factor_memory[self.factor_kinds]
        noise = self.noise(parameters)[:, : sizes.noises]
        nothing = jnp.zeros(sizes.carried)
        spread = self.start[1, :routes] + parameters.noise_sd**2 / jnp.maximum(1 - parameters.memory**2, 0.1)
        mean = jnp.zeros(sum(sizes)).at[:routes].set(self.start[0, :routes])
        variance = jnp.concatenate([spread, jnp.ones(sizes.levels), factor_sd**2, noise[0], nothing])
        others = jnp.concatenate([jnp.ones(sizes.levels), factor_memory, jnp.zeros(sizes.noises), nothing])

        def move(period: Array, moves: Array) -> tuple[kalman.Diagonal | Array, kalman.Diagonal]:
            factor_shocks = factor_sd**2 * (1 - factor_memory**2)
            shocks = [
                parameters.noise * self.volatility[period, :routes],
                jnp.zeros(sizes.levels),
                factor_shocks,
                noise[period],
                nothing,
            ]
            shocks = kalman.Diagonal(moves * jnp.concatenate(shocks))
            own = parameters.transition
            if own.ndim == 1:
                own = own * self.growth[period, :routes]
                if not sizes.carried:
                    return kalman.Diagonal(jnp.where(moves, jnp.concatenate([own, others]), 1)), shocks
            matrix = block_diag(jnp.diag(own) if own.ndim == 1 else own, jnp.diag(others))
            matrix = jnp.concatenate([matrix[: len(mean) - sizes.carried], self.carry[period]])
            return jnp.where(moves, matrix, jnp.eye(len(mean))), shocks

        transition, shocks = jax.vmap(move)(self.period, jnp.diff(self.period, prepend=0) > 0)
        errors = _weighted(parameters, self.observed_noise_parts) + jax.vmap(jnp.diag)(self.count_variance(parameters))
        return kalman.StateSpace(
            kalman.Gaussian(mean, jnp.diag(variance)), transition, shocks, self.observation, errors
        )

    def log_likelihood(self, parameters: Parameters) -> Float[Array, ""]:
        return kalman.log_likelihood(self.state_space(parameters), self.values)

    def signal(self, period: Array, state: Float[Array, " state"]) -> Float[Array, " route"]:
        """What a period's state adds to its flows, apart from ε."""
        first = self.sizes.deviations
        levels = self.sizes.levels
        shared = self.scale[period] * (self.loading @ state)
        return shared + self.level_scale[period] * state[first : first + levels] if levels else shared

    def smooth(self, parameters: Parameters) -> Smoothed:
        model = self.state_space(parameters)
        states = kalman.Gaussian(*(values[self.last_step] for values in kalman.smooth(model, self.values)))

        def moments(period: Array) -> tuple[Array, Array]:
            rows = jax.jacfwd(self.signal, argnums=1)(period, states.mean[period])
            return rows @ states.mean[period], ((rows @ states.covariance[period]) * rows).sum(axis=1)

        mean, variance = jax.lax.map(moments, jnp.arange(len(self.last_step)))
        return Smoothed(
            states, self.offset + mean, variance, self.noise(parameters), jnp.asarray(model.observation_noise)
        )

    def draw(self, key: Key[Array, ""], parameters: Parameters) -> Trajectory:
        """Draw the states, then share what they leave of each observation between ε and the count's error."""
        keys = jax.random.split(key, 3)
        model = self.state_space(parameters)
        states = kalman.sample(keys[0], model, self.values)
        by_period = states[self.last_step]
        count_variance = self.count_variance(parameters)
        row, cell = self.terms
        flows = self.offset + jax.vmap(self.signal)(jnp.arange(len(by_period)), by_period)
        if self.sizes.noises:
            variance = jnp.zeros(flows.size)
            first = sum(self.sizes[:3])
            flows += by_period[:, first : first + self.sizes.noises]
        else:
            variance = self.noise(parameters).ravel()
        noise = jnp.sqrt(variance) * jax.random.normal(keys[1], variance.shape)
        errors = jnp.sqrt(count_variance) * jax.random.normal(keys[2], count_variance.shape)
        left = self.values - jnp.einsum("swn,sn->sw", self.observation, states) - errors
        left = jnp.nan_to_num(left.ravel().at[row].add(-self.times * noise[cell])).reshape(*left.shape, 1)
        weighted_misses = cho_solve((jnp.linalg.cholesky(model.observation_noise), True), left)[..., 0]
        noise = noise.at[cell].add(variance[cell] * self.times * weighted_misses.ravel()[row])
        deviations = by_period[:, : self.sizes.deviations]
        return Trajectory(deviations, flows + noise.reshape(flows.shape), errors + count_variance * weighted_misses)


def _weighted(parameters: Parameters, parts: Float[Array, "3 ..."]) -> Float[Array, "..."]:
    return parameters.dispersion * parts[0] + parameters.scatter**2 * parts[1] + parts[2]
