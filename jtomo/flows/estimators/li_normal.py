"""Li's (2005) estimates by the normal approximation, as pure functions. The matrix may be fractional (model II)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, ArrayLike, Bool, Float

from jtomo.flows.likelihood.incidence import AnyIncidence, as_incidence, correction, masked_covariance, reconcile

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

    It works under `jit`, `vmap` and `grad`.

    Args:
        assignment: Links by routes or pairs, dense or sparse: the share of each one's flow that crosses each link.
        counts: One for each link, with NaN for "not measured".
        shape: The shape of each route's prior.
        rate: Its rate, which is the prior's weight.

    Returns:
        `mode`, `variance`, `scaling`, `reconstruction` and `prediction`, each shaped (route), and `converged`.
    """
    incidence = as_incidence(assignment)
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


def _expectation_maximisation(incidence: AnyIncidence, counts: Array, shape: Array, rate: Array) -> tuple[Array, ...]:
    """EM (Li's equation 7) with Lemma 2 as its E-step. Where a shape is under 1 the mode can be at zero, and stays there."""
    exposure, floor = rate + len(counts), 1e-9 * shape / rate
    tolerance = max(1e-8, 10 * float(jnp.finfo(shape.dtype).eps))

    def iterate(carry: tuple) -> tuple:
        number, means, multipliers, _ = carry
        flows, multipliers, unmet = jax.vmap(_expected, (None, None, 0, 0))(incidence, means, counts, multipliers)
        updated = jnp.maximum((flows.sum(axis=0) + shape - 1) / exposure, floor)
        settled = (jnp.abs(updated - means) <= tolerance * (1 + means)).all() & (unmet.max() < 1e-3)
        return number + 1, updated, multipliers, settled

    start = 0, shape / rate, jnp.zeros_like(counts), jnp.array(False)
    _, means, multipliers, settled = lax.while_loop(lambda carry: (carry[0] < MOST_STEPS) & ~carry[3], iterate, start)
    return jnp.where(means > floor, means, 0), settled, multipliers


@jax.jit
def normal_mode(
    incidence: AnyIncidence,
    counts: Float[Array, "period link"],
    shape: Float[Array, " route"],
    rate: Float[Array, " route"],
) -> tuple[Float[Array, " route"], Bool[Array, ""]]:
    """Li's mode, with the derivative that the implicit function theorem gives the fixed point of his EM."""
    found, settled, multipliers = _expectation_maximisation(*lax.stop_gradient((incidence, counts, shape, rate)))

    def moved(means: Array) -> Array:
        positive = jnp.where(found > 0, means, 1e-9 * shape / rate)
        flows = jax.vmap(_expected, (None, None, 0, 0))(incidence, positive, counts, multipliers)[0]
        return jnp.where(found > 0, (flows.sum(axis=0) + shape - 1) / (rate + len(counts)), 0) - means

    def solve(operator: Any, wanted: Array) -> Array:
        def iterate(operator: Any, wanted: Array) -> Array:
            return gmres(operator, wanted, tol=float(jnp.finfo(wanted.dtype).eps) ** 0.6, restart=50, maxiter=20)[0]

        return lax.custom_linear_solve(operator, wanted, iterate, iterate)

    return lax.custom_root(moved, found, lambda _, means: means, solve), settled


def _expected(incidence: AnyIncidence, means: Array, counts: Array, multipliers: Array) -> tuple[Array, Array, Array]:
    """Li's Lemma 2 for one period: the expected flows, their multipliers, and the largest share of a count left unmet."""
    multipliers = reconcile(incidence, means, counts, jnp.zeros_like(counts), multipliers, 2)
    flows = means * correction(incidence.transposed_times(multipliers))[0]
    return flows, multipliers, jnp.nan_to_num(jnp.abs(incidence.times(flows) - counts) / (1 + counts)).max()
