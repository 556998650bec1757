"""The posterior mode of the logarithms of the means, by Newton's method in the space of the links.

With Gamma(a, b) priors and the normal likelihood, minus the Hessian in log θ is nearly

    diag(a − gradient) + Σ_t D_t Aᵀ K_t A D_t

where K_t is the precision of period t's counts, and D_t holds the flows that those counts suggest. Conjugate gradients
solve with it, and Woodbury's identity for the mean of the D_t preconditions them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Float

from jtomo.base.arrays import AnyArray
from jtomo.chains.newton import backtrack, iterate
from jtomo.flows.likelihood.incidence import correction
from jtomo.flows.likelihood.normal import GroupLikelihood

Operator = Callable[[Float[Array, " group"]], Float[Array, " group"]]
_INNER_STEPS, _MOST_HALVINGS = 20, 20


class Posterior(NamedTuple):
    """The normal likelihood, and a Gamma prior for each group's mean."""

    likelihood: GroupLikelihood
    shape: Float[AnyArray, " group"]
    rate: Float[AnyArray, " group"]
    dispersion: ArrayLike = 0.0
    count_error: ArrayLike = 0.0

    def gain(self, change: Float[Array, " group"], origin: Float[Array, " group"]) -> Float[Array, ""]:
        """The log density of log θ at origin × exp(change), with the prior's part measured from the origin."""
        prior = self.shape * change - self.rate * origin * jnp.expm1(change)
        return prior.sum() + self.likelihood(origin * jnp.exp(change), self.dispersion, self.count_error)

    def slope(self, means: Float[Array, " group"]) -> Float[Array, " group"]:
        return jax.grad(self.gain)(jnp.zeros_like(means), means)

    def curvature(self, means: Float[Array, " group"], slope: Float[Array, " group"]) -> tuple[Operator, Operator]:
        """The matrix above, and an approximate inverse."""
        incidence = self.likelihood.incidence
        weigh, pooled = self.likelihood.precision(means, self.dispersion, self.count_error)
        tilts = jax.vmap(incidence.transposed_times)(
            weigh(jnp.nan_to_num(self.likelihood.counts) - incidence.times(means))
        )
        if self.likelihood.overlap is not None:
            # These are summed over all the time that was counted, and the mean overlap is about one over that.
            tilts *= self.likelihood.overlap.mean()
        flows = means * (1 + (1 + self.dispersion) * tilts)
        # Below the mode of a Gamma law its logarithm is nearly flat, and the floor keeps the step short.
        diagonal = jnp.maximum(self.shape - slope, jnp.minimum(self.shape, self.rate * means))
        usual = flows.mean(axis=0)
        factor = lu_factor(jnp.eye(len(pooled), dtype=means.dtype) + pooled @ incidence.gram(usual**2 / diagonal))

        def times(values: Array) -> Array:
            on_links = weigh(jax.vmap(incidence.times)(flows * values))
            return diagonal * values + (flows * jax.vmap(incidence.transposed_times)(on_links)).sum(axis=0)

        def inverse(values: Array) -> Array:
            on_links = lu_solve(factor, pooled @ incidence.times(usual * values / diagonal))
            return (values - usual * incidence.transposed_times(on_links)) / diagonal

        return times, inverse


@jax.jit
def climb(
    posterior: Posterior, means: Float[Array, " group"], tolerance: ArrayLike, steps: ArrayLike
) -> tuple[Float[Array, " group"], Float[Array, ""]]:
    """The means after up to `steps` steps, and the length of the last in posterior sds, which ends them under `tolerance`."""

    def newton(means: Array) -> tuple[Array, Array]:
        height, slope = jax.value_and_grad(posterior.gain)(jnp.zeros_like(means), means)
        times, inverse = posterior.curvature(means, slope)
        step = inverse(slope)
        if len(posterior.likelihood.counts) > 1:
            step = cg(times, slope, step, tol=1e-3, maxiter=_INNER_STEPS, M=inverse)[0]
        rounding = 16 * jnp.finfo(means.dtype).eps * (jnp.abs(height) + jnp.sqrt(means.sum()))

        def change(length: Array) -> Array:
            # The counts are linear in the means, so a step is taken in them, as far as they stay positive.
            return jnp.log(correction(jnp.maximum(length * step, -1.3))[0])

        def gains(length: Array) -> Array:
            return posterior.gain(change(length), means) > height + 0.1 * length * slope @ step - rounding

        length = backtrack(gains, _MOST_HALVINGS, means.dtype)
        return means * jnp.exp(change(length)), jnp.sqrt(jnp.abs(slope @ step))

    return iterate(newton, means, tolerance, steps)


def mode_of(
    posterior: Posterior, start: Float[Array, " group"], tolerance: float, steps: int
) -> tuple[Float[Array, " group"], Float[Array, ""]]:
    """`climb`, with the derivative that the implicit function theorem gives the mode."""
    held = lax.stop_gradient(posterior)
    found, distance = climb(held, lax.stop_gradient(start), tolerance, steps)
    inverse = held.curvature(found, jnp.zeros_like(found))[1]
    accuracy = float(jnp.finfo(found.dtype).eps) ** 0.6

    def solve(hessian: Operator, wanted: Array) -> Array:
        def by_gradients(operator: Operator, wanted: Array) -> Array:
            return cg(operator, wanted, tol=accuracy, maxiter=10 * _INNER_STEPS, M=inverse)[0]

        return -lax.custom_linear_solve(lambda values: -hessian(values), wanted, by_gradients, symmetric=True)

    logs = lax.custom_root(lambda logs: posterior.slope(jnp.exp(logs)), jnp.log(found), lambda _, logs: logs, solve)
    return jnp.exp(logs), distance
