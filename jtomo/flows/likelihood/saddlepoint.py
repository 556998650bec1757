"""The flows nearest to their means that meet one period's counts, as a pure function. `lattice.tilt` is its host form."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve
from jaxtyping import Array, ArrayLike, Float

from jtomo.chains.newton import iterate
from jtomo.flows.likelihood.incidence import AnyIncidence, masked_covariance

_MOST_STEPS = 100


def conditional_flows(
    incidence: AnyIncidence,
    means: Float[Array, " route"],
    counts: Float[Array, " link"],
    sd: Float[Array, " link"],
    dispersion: ArrayLike = 0.0,
) -> Float[Array, " route"]:
    """Each law tilted by exp(Aᵀλ), with λ such that A flows = counts − sd² λ: about the flows' mean given the counts.

    For Poisson flows it is entropy maximisation. NaN is not measured. The result has a first derivative.
    """
    seen, counts = ~jnp.isnan(counts), jnp.nan_to_num(counts)

    def tilted(multipliers: Array, means: Array, dispersion: ArrayLike) -> Array:
        tilt = incidence.transposed_times(multipliers)
        return means * jnp.exp(tilt) / (1 - dispersion * jnp.expm1(tilt))

    def newton(
        multipliers: Array, means: Array, counts: Array, sd: Array, dispersion: ArrayLike
    ) -> tuple[Array, Array]:
        flows = tilted(multipliers, means, dispersion)
        gap = jnp.where(seen, counts - incidence.times(flows) - sd**2 * multipliers, 0)
        stiffness = 1 + dispersion * flows / means
        step = solve(masked_covariance(incidence.gram(flows * stiffness), sd**2 + 1e-9, seen), gap, assume_a="pos")
        # No flow may grow more than about twofold in a step, which also keeps a negative binomial's tilt in its range.
        tilt = incidence.transposed_times(step)
        longest = jnp.maximum(2 * (tilt * stiffness).max(), -tilt.min() / 4)
        return multipliers + step / jnp.maximum(longest, 1), (jnp.abs(gap) / (1 + counts)).max()

    data = means, counts, sd, jnp.asarray(dispersion, means.dtype)
    held, tolerance = lax.stop_gradient(data), jnp.finfo(means.dtype).eps ** 0.5
    multipliers = iterate(lambda now: newton(now, *held), jnp.zeros_like(counts), tolerance, _MOST_STEPS)[0]
    # At the solution, the derivative of one more Newton step is the implicit one.
    return tilted(newton(lax.stop_gradient(multipliers), *data)[0], means, dispersion)
