"""The closed-form log-likelihood of the counts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve, solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jtomo.base.arrays import AnyArray
from jtomo.base.callable import CallableModule
from jtomo.base.errors import InputError
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.likelihood.incidence import AnyIncidence, Incidence, as_incidence, masked_covariance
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

    incidence: AnyIncidence
    group_of: Int[AnyArray, " route"]
    counts: Float[AnyArray, "period link"]
    fixed_sd: Float[AnyArray, "period link"]
    error_base: Float[AnyArray, "period link"]
    bias_sd: Float[AnyArray, " link"] | None = None
    overlap: Float[AnyArray, "link link"] | None = None

    @classmethod
    def of(cls, model: FlowModel, bias_sd: float = 0.0) -> Self:
        counts = np.where(model.informative, model.counts.values, np.nan)
        biases = None if model.bias_base is None else bias_sd * model.bias_base
        overlap = None if model.spans is None else model.spans.overlap
        return cls(
            Incidence.of(model.incidence), model.group_of, counts, model.fixed_sd, model.error_base, biases, overlap
        )

    @classmethod
    def of_arrays(cls, incidence: AnyIncidence, counts: Array, sd: ArrayLike, routes: int) -> Self:
        """For data that may be traced, with each route as a group of its own."""
        counts = jnp.atleast_2d(counts)
        if counts.ndim != 2 or (counts.shape[1], routes) != incidence.shape:
            raise InputError(
                f"The incidence has the shape {incidence.shape}, for counts shaped {counts.shape} and {routes} routes. "
                "Give it as (link, route), and the counts as (period, link)."
            )
        sd = jnp.broadcast_to(jnp.nan_to_num(jnp.asarray(sd, float)), counts.shape)
        overlaps = lax.stop_gradient(incidence.gram(jnp.ones(routes)))
        implied = jax.vmap(_implied, (None, 0))(overlaps, ~jnp.isnan(counts) & (sd == 0))
        return cls(incidence, np.arange(routes), jnp.where(implied, jnp.nan, counts), sd, jnp.zeros_like(sd))

    def __call__(
        self, means: Float[Array, " group"], dispersion: ArrayLike, count_error: ArrayLike
    ) -> Float[Array, ""]:
        expected = self.incidence.times(means)
        gram = (1 + jnp.asarray(dispersion)) * self._scatter(means)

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
        factor, shift = self.biases(means, dispersion, count_error)
        return unbiased + shift @ shift / 2 - jnp.log(jnp.diag(factor)).sum()

    def biases(
        self, means: Float[Array, " group"], dispersion: ArrayLike, count_error: ArrayLike
    ) -> tuple[Float[Array, "link link"], Float[Array, " link"]]:
        """L and a, where the biases over their prior sds are normal with the precision L Lᵀ and the mean L⁻ᵀ a."""
        assert self.bias_sd is not None
        precisions = self._precisions(means, dispersion, count_error)
        score = jnp.einsum("tij,tj->i", precisions, jnp.nan_to_num(self.counts) - self.incidence.times(means))
        factor = self._bias_factor(precisions.sum(axis=0))
        return factor, solve_triangular(factor, score * self.bias_sd, lower=True)

    def precision(
        self, means: Float[Array, " group"], dispersion: ArrayLike, count_error: ArrayLike
    ) -> tuple[Callable[[Array], Array], Float[Array, "link link"]]:
        """The inverse covariance of all the counts: as a function of residuals, and for one that every period shares."""
        precisions = self._precisions(means, dispersion, count_error)
        pooled, by_period = precisions.sum(axis=0), partial(jnp.einsum, "tij,tj->ti", precisions, precision="highest")
        if self.bias_sd is None:
            return by_period, pooled
        of_biases = self.bias_sd[:, None] * cho_solve((self._bias_factor(pooled), True), jnp.diag(self.bias_sd))
        return (
            lambda residuals: by_period(residuals - of_biases @ by_period(residuals).sum(axis=0)),
            pooled - pooled @ of_biases @ pooled,
        )

    def _scatter(self, means: Float[Array, " group"]) -> Float[Array, "link link"]:
        """The covariance of the counts of Poisson flows. Counts of uneven spans share only the time that they overlap."""
        gram = self.incidence.gram(means)
        return gram if self.overlap is None else gram * self.overlap

    def _precisions(
        self, means: Array, dispersion: ArrayLike, count_error: ArrayLike
    ) -> Float[Array, "period link link"]:
        noise = (self.fixed_sd + jnp.asarray(count_error) * self.error_base) ** 2 + _ROUNDING
        return precisions_of((1 + jnp.asarray(dispersion)) * self._scatter(means), noise, self.counts)

    def _bias_factor(self, pooled: Float[Array, "link link"]) -> Float[Array, "link link"]:
        return jnp.linalg.cholesky(jnp.eye(len(pooled)) + jnp.outer(self.bias_sd, self.bias_sd) * pooled)  # pyright: ignore


def precisions_of(
    gram: Float[Array, "link link"], noise: Float[Array, "period link"], counts: Float[Array, "period link"]
) -> Float[Array, "period link link"]:
    """The inverse of gram + diag(noise) for each period, with zeros for the links that it did not measure."""

    def one_period(noise: Array, seen: Array) -> Array:
        return solve(masked_covariance(gram, noise, seen), jnp.diag(seen.astype(gram.dtype)), assume_a="pos")

    return jax.vmap(one_period)(noise, ~jnp.isnan(counts))


def _implied(overlaps: Float[Array, "link link"], exact: Bool[Array, " link"]) -> Bool[Array, " link"]:
    """The exact counts that the others imply: those that a pivoted Cholesky factor of A Aᵀ never reaches."""
    left = jnp.where(exact[:, None] & exact, overlaps, 0)
    negligible = jnp.finfo(left.dtype).eps ** 0.6 * left.max()

    def eliminate(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, implied = carry
        pivot = jnp.diag(left).argmax()
        is_new = left[pivot, pivot] > negligible
        column = jnp.where(is_new, left[pivot], 0) * lax.rsqrt(jnp.where(is_new, left[pivot, pivot], 1))
        return left - jnp.outer(column, column), implied & ~(is_new & (jnp.arange(len(exact)) == pivot))

    return lax.fori_loop(0, len(exact), eliminate, (left, exact))[1]


def log_likelihood(
    route_means: Float[ArrayLike, " route"],
    incidence: Any,
    counts: Float[ArrayLike, "*period link"],
    sd: Float[ArrayLike, "..."] = 0.0,
) -> Float[Array, ""]:
    """The log density of y_t ~ Normal(Aθ, A diag(θ) Aᵀ + diag(sd_t²) + I/12), which is close for counts above about 10.

    It works under `jit`, `vmap` and `grad`, in every argument. Exact counts that the others imply are left out.

    Args:
        route_means: θ, each route's mean flow.
        incidence: A, links by routes, dense or sparse.
        counts: Shaped (period, link) or (link), with NaN for "not measured".
        sd: The sd of each count's error, in vehicles, in any shape that broadcasts to the counts'.

    Returns:
        The log-likelihood of all the periods, which is minus infinity where exact counts contradict each other.
    """
    return _log_likelihood(jnp.asarray(route_means, float), as_incidence(incidence), jnp.asarray(counts, float), sd)


@jax.jit
def _log_likelihood(means: Array, incidence: AnyIncidence, counts: Array, sd: ArrayLike) -> Float[Array, ""]:
    likelihood = GroupLikelihood.of_arrays(incidence, counts, sd, len(means))
    # The counts that are kept give the others, by the least-squares flows that meet them.
    overlaps, exact = (
        incidence.gram(jnp.ones_like(means)),
        jnp.where(likelihood.fixed_sd == 0, likelihood.counts, jnp.nan),
    )
    follow = jnp.einsum(
        "ij,tjk,tk->ti", overlaps, precisions_of(overlaps, 0 * likelihood.fixed_sd, exact), jnp.nan_to_num(exact)
    )
    slack = 0.01 + jnp.finfo(means.dtype).eps ** 0.4 * jnp.nanmax(counts, initial=0)
    contradicted = (jnp.isnan(likelihood.counts) & (jnp.abs(follow - counts) > slack)).any()
    return jnp.where(contradicted, -jnp.inf, likelihood(means, 0.0, 0.0))


class NormalLikelihood(CallableModule):
    """y_t ~ Normal(Aθ, (1 + α) A diag(θ) Aᵀ + diag(sd_t²) + I/12), which is close where counts are above about 10.

    It is `log_likelihood` for a problem's counts: a pure function of the route means θ, for `jit`, `vmap`, `grad` and
    `numpyro.factor`. Exact counts that the others imply are left out.

    Args:
        problem: The routes and the counts.
        count_error: The relative sd of the counts that have no `sd` of their own, unless a call gives another.
    """

    _of_groups: GroupLikelihood
    _count_error: Float[AnyArray, ""]
    _if_exact: Float[AnyArray, "period link"]

    def __init__(self, problem: FlowProblem, count_error: float = 0.0) -> None:
        System(model := FlowModel.of(problem, count_error=count_error, uses_prior=False)).check(whole=False)
        noisy = FlowModel.of(problem, count_error=1.0, uses_prior=False)
        self._of_groups = GroupLikelihood.of(noisy)
        self._count_error = np.array(float(model.scales.count_error))
        self._if_exact = np.where(
            replace(noisy, error_base=0 * noisy.error_base).informative, noisy.counts.values, np.nan
        )

    def __call__(
        self, route_means: Float[ArrayLike, " route"], dispersion: ArrayLike = 0.0, count_error: ArrayLike | None = None
    ) -> Float[Array, ""]:
        """The log-likelihood.

        Args:
            route_means: θ, each route's mean flow.
            dispersion: α, by which flows vary more than Poisson ones.
            count_error: The counts' relative sd, in place of the constructor's. It may be traced and differentiated in.

        Returns:
            A scalar.
        """
        of_groups, error = self._of_groups, self._count_error if count_error is None else count_error
        grouped = jax.ops.segment_sum(jnp.asarray(route_means, float), of_groups.group_of, of_groups.incidence.shape[1])
        counts = jnp.where(jnp.asarray(error) == 0, self._if_exact, of_groups.counts)
        return replace(of_groups, counts=counts)(grouped, dispersion, error)
