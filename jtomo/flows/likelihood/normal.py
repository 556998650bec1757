"""The closed-form log-likelihood of the counts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve, solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int

from jtomo.base.arrays import AnyArray
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.likelihood.incidence import Incidence, masked_covariance
from jtomo.flows.model import FlowModel
from jtomo.flows.problem import FlowProblem

# The variance of rounding. It keeps the density bounded where a count is zero.
_ROUNDING = 1 / 12


@jax.custom_jvp
def _log_kernel(covariance: Float[Array, "link link"], residual: Float[Array, " link"]) -> Float[Array, ""]:
    factor = jnp.linalg.cholesky(covariance)
    return -residual @ cho_solve((factor, True), residual) / 2 - jnp.log(jnp.diag(factor)).sum()


@_log_kernel.defjvp
def _log_kernel_change(values: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    """The closed form, at a third of the cost of differentiating the Cholesky factor."""
    factor = jnp.linalg.cholesky(values[0])
    residual = values[1]
    inverse = cho_solve((factor, True), jnp.eye(len(factor), dtype=factor.dtype))
    solved = cho_solve((factor, True), residual)
    change = jnp.sum((jnp.outer(solved, solved) - inverse) * changes[0]) / 2 - solved @ changes[1]
    return -residual @ solved / 2 - jnp.log(jnp.diag(factor)).sum(), change


class GroupLikelihood(eqx.Module):
    """The likelihood as the estimators use it: a function of the means of groups of routes."""

    incidence: Incidence
    group_of: Int[AnyArray, " route"]
    counts: Float[AnyArray, "period link"]
    fixed_sd: Float[AnyArray, "period link"]
    error_base: Float[AnyArray, "period link"]
    bias_sd: Float[AnyArray, " link"] | None

    def __init__(self, model: FlowModel, bias_sd: float = 0.0) -> None:
        self.bias_sd = None if model.bias_base is None else bias_sd * model.bias_base
        self.incidence = Incidence.of(model.incidence)
        self.group_of = model.group_of
        self.fixed_sd, self.error_base = model.fixed_sd, model.error_base
        self.counts = np.where(model.informative, model.counts.values, np.nan)

    def __call__(
        self, means: Float[Array, " group"], dispersion: ArrayLike, count_error: ArrayLike
    ) -> Float[Array, ""]:
        expected = self.incidence.times(means)
        gram = (1 + jnp.asarray(dispersion)) * self.incidence.gram(means)

        def one_period(counts: Array, sd: Array) -> Array:
            seen = ~jnp.isnan(counts)
            residual = jnp.where(seen, jnp.nan_to_num(counts) - expected, 0)
            return (
                _log_kernel(masked_covariance(gram, sd**2 + _ROUNDING, seen), residual)
                - seen.sum() * jnp.log(2 * jnp.pi) / 2
            )

        unbiased = jax.vmap(one_period)(self.counts, self.fixed_sd + jnp.asarray(count_error) * self.error_base).sum()
        if self.bias_sd is None:
            return unbiased
        factor, pull = self.biases(means, dispersion, count_error)
        return unbiased + pull @ pull / 2 - jnp.log(jnp.diag(factor)).sum()

    def biases(
        self, means: Float[Array, " group"], dispersion: ArrayLike, count_error: ArrayLike
    ) -> tuple[Float[Array, "link link"], Float[Array, " link"]]:
        """L and a, where the biases over their prior sds are normal with the precision L Lᵀ and the mean L⁻ᵀ a."""
        assert self.bias_sd is not None
        gram, expected = (1 + jnp.asarray(dispersion)) * self.incidence.gram(means), self.incidence.times(means)

        def one_period(counts: Array, sd: Array) -> tuple[Array, Array]:
            seen = ~jnp.isnan(counts)
            loadings = jnp.diag(seen * self.bias_sd)
            weighted = solve(masked_covariance(gram, sd**2 + _ROUNDING, seen), loadings, assume_a="pos").T
            return weighted @ loadings, weighted @ jnp.where(seen, jnp.nan_to_num(counts) - expected, 0)

        information, score = jax.vmap(one_period)(
            self.counts, self.fixed_sd + jnp.asarray(count_error) * self.error_base
        )
        factor = jnp.linalg.cholesky(jnp.eye(len(expected)) + information.sum(axis=0))
        return factor, solve_triangular(factor, score.sum(axis=0), lower=True)


class NormalLikelihood(eqx.Module):
    """y_t ~ Normal(Aθ, (1 + α) A diag(θ) Aᵀ + diag(sd_t²) + I/12), which is close where counts are above about 10.

    It is a pure function of the route means θ, for `jit`, `vmap`, `grad` and `numpyro.factor`. Exact counts that the
    others imply are left out.
    """

    _of_groups: GroupLikelihood
    _count_error: Float[AnyArray, ""]

    def __init__(self, problem: FlowProblem, count_error: float = 0.0) -> None:
        """`count_error` is the relative sd of the counts that have no `sd` of their own."""
        model = FlowModel.of(problem, count_error=count_error, uses_prior=False)
        System(model).check(whole=False)
        self._of_groups = GroupLikelihood(model)
        self._count_error = np.array(float(model.scales.count_error))

    def __call__(
        self, route_means: Float[ArrayLike, " route"], dispersion: ArrayLike = 0.0, count_error: ArrayLike | None = None
    ) -> Float[Array, ""]:
        """The log-likelihood. `count_error` replaces the relative error that was given to the constructor, unless that was 0."""
        grouped = jax.ops.segment_sum(
            jnp.asarray(route_means, float), self._of_groups.group_of, self._of_groups.incidence.shape[1]
        )
        return self._of_groups(grouped, dispersion, self._count_error if count_error is None else count_error)
