"""Li's (2005) estimates by the normal approximation, as pure functions. The matrix may be fractional (model II)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jtomo.flows.likelihood.incidence import Incidence, correction, masked_covariance, reconcile

MOST_STEPS = 20_000


class LiEstimates(NamedTuple):
    """Estimation, reconstruction and prediction, which Li keeps apart.

    Attributes:
        mode: The posterior mode of each mean (equation 8).
        variance: Its incomplete-data variance (equation 10).
        scaling: The factor r of the rescaled Gamma posterior (section 4.2).
        reconstruction: The flows that occurred (section 5.2).
        prediction: The most probable flows of another period (section 5.1).
    """

    mode: Float[Array, " route"]
    variance: Float[Array, " route"]
    scaling: Float[Array, " route"]
    reconstruction: Float[Array, " route"]
    prediction: Float[Array, " route"]
    converged: Bool[Array, ""]


def li_estimates(
    assignment: Any,
    counts: Float[ArrayLike, " link"],
    shape: Float[ArrayLike, " route"],
    rate: Float[ArrayLike, " #route"],
) -> LiEstimates:
    """Estimates from one period's counts, with Gamma(shape, rate) priors.

    `assignment` is a fixed NumPy or SciPy matrix of the share of each route's or pair's flow that crosses each link.
    The other arguments may be traced, under `jit` or `vmap`.
    """
    incidence = Incidence.of(assignment)
    counts = jnp.asarray(counts, float)
    shape = jnp.asarray(shape, float)
    rate = jnp.broadcast_to(jnp.asarray(rate, float), shape.shape)
    seen = ~jnp.isnan(counts)
    mode, converged = normal_mode(incidence, counts[None], shape, rate)
    # Lemma 4, for flows that are negative binomial once their means are integrated out.
    mean, zeros = shape / rate, jnp.zeros_like(counts)
    spread = mean * (1 + 1 / rate)
    multipliers = reconcile(incidence, spread, counts + incidence.times(spread - mean), zeros, zeros, 1)
    expected = jnp.maximum(mean + spread * incidence.transposed_times(multipliers), mean / 1000)
    expected *= correction(incidence.transposed_times(reconcile(incidence, expected, counts, zeros, zeros, 20)))[0]
    inverse = jnp.linalg.solve(masked_covariance(incidence.gram(spread), zeros + 1e-9, seen), jnp.diag(seen * 1.0))
    scatter = jnp.maximum(spread - spread**2 * incidence.quadratic_forms(inverse), 0)
    total = expected + shape
    return LiEstimates(
        mode, (total + scatter) / (1 + rate) ** 2, total / (total + scatter), expected, jnp.floor(mode), converged
    )


@jax.jit
def normal_mode(
    incidence: Incidence,
    counts: Float[Array, "period link"],
    shape: Float[Array, " route"],
    rate: Float[Array, " route"],
) -> tuple[Float[Array, " route"], Bool[Array, ""]]:
    """EM (equation 7) with Lemma 2 as its E-step. Where a shape is under 1 the mode can be at zero, and stays there."""
    exposure, floor = rate + len(counts), 1e-9 * shape / rate
    tolerance = max(1e-8, 10 * float(jnp.finfo(shape.dtype).eps))

    def expected(means: Array, counts: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        multipliers = reconcile(incidence, means, counts, jnp.zeros_like(counts), multipliers, 2)
        flows = means * correction(incidence.transposed_times(multipliers))[0]
        return flows, multipliers, jnp.nan_to_num(jnp.abs(incidence.times(flows) - counts) / (1 + counts)).max()

    def iterate(carry: tuple) -> tuple:
        number, means, multipliers, _ = carry
        flows, multipliers, unmet = jax.vmap(expected, (None, 0, 0))(means, counts, multipliers)
        updated = jnp.maximum((flows.sum(axis=0) + shape - 1) / exposure, floor)
        settled = (jnp.abs(updated - means) <= tolerance * (1 + means)).all() & (unmet.max() < 1e-3)
        return number + 1, updated, multipliers, settled

    start = 0, shape / rate, jnp.zeros_like(counts), jnp.array(False)
    _, means, _, settled = lax.while_loop(lambda carry: (carry[0] < MOST_STEPS) & ~carry[3], iterate, start)
    return jnp.where(means > floor, means, 0), settled
