"""Differences of log-Gamma that stay accurate for large arguments, where `lgamma` itself cancels, and cost less."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def _stirling_remainder(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Γ(z) less Stirling's formula, by five terms of Stieltjes's fraction: within 2e-5 at z = 1, and 1e-7 from 2."""
    z = jnp.minimum(z, 1e6)
    square = z * z
    numerator = 0.25528915528915525 + square * (1.7895104895104895 + square)
    return numerator / (z * (3.678321678321678 + square * (21.874125874125873 + square * 12)))


def log_rising_excess(start: Float[Array, "..."], change: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Γ(z + δ) − log Γ(z) − δ log z, where both z and z + δ are at least 1."""
    end = start + change
    # Using the rounded ratio in both terms cancels its rounding, as `log1p` would at twice the cost.
    ratio = end / start
    return (end - 0.5) * jnp.log(ratio) - start * (ratio - 1) + (_stirling_remainder(end) - _stirling_remainder(start))


def negative_binomial_terms(
    value: Float[Array, "..."], mean: Float[Array, "..."], dispersion: Float[Array, "..."]
) -> Float[Array, "..."]:
    """log f(value) for the law with variance (1 + dispersion) × mean, less terms that hold the value alone."""
    shape = mean / dispersion
    rising = log_rising_excess(shape + 1, value) - jnp.log(value + shape) + jnp.log(shape)
    level = jnp.log((mean + dispersion) / ((1 + dispersion) * (value + 1)))
    return rising + value * level - shape * jnp.log1p(dispersion)


def digamma_gap(start: Float[Array, "..."], change: Float[Array, "..."]) -> Float[Array, "..."]:
    """ψ(z + δ) − ψ(z) to within 0.002, which is enough to steer a proposal."""

    def exp_digamma_after(z: Array) -> Array:
        return z + 0.5 + 1 / (24 * z + 16.27)

    return jnp.log(exp_digamma_after(start + change) / exp_digamma_after(start)) + change / (start + change) / start
