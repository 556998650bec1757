"""The paper's gravity model with a random β: p_ij = exp(−β c_ij) / Z(β), under a flat prior (section 3.2)."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import optimize, special

from jtomo.base.errors import InputError, option
from jtomo.chains.metropolis import random_walk, total
from jtomo.chains.variates import Stream
from jtomo.lattice.line import Weights
from jtomo.matrix.mcmc.kernel import Latent, Law, weights_of
from jtomo.matrix.model import Model
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.point.fit import seed_matrix
from jtomo.matrix.region import Grid, Region
from jtomo.survey.sample import interactions

_UPDATES = 2
# The prior is flat while |β| times the sd of the costs is under this. Only an improper posterior gets so far.
_STEEPEST = 40.0
_NEGLIGIBLE_LOG_DENSITY = 7.0


class RandomBeta(Law):
    """The one latent value is β less `centre`.

    Attributes:
        log_means: The log of the Furness fit at `centre`.
        slopes: The costs, less zone terms that keep the margins as β moves and leave the law as it is.
        costs: The cost of each pair in the sampled table, less the mean cost at `centre`. So are the `levels`.
        levels: The cost of every pair of the problem, with `log_shares` of the trips at `centre` and its band.
        lengths: The surveyed trips in each band. The last band holds the costs that the survey does not cover.
        trips: The number of trips in the matrix and the survey, and `survey_cost` the cost of the latter.
        step: The sd of β given the trips, which scales the random walk.
    """

    names: ClassVar[tuple[str, ...]] = ("beta",)

    centre: Float[np.ndarray, ""]
    limit: Float[np.ndarray, ""]
    log_means: Float[np.ndarray, "cell 1"]
    slopes: Float[np.ndarray, "cell 1"]
    costs: Float[np.ndarray, "cell 1"]
    levels: Float[np.ndarray, "pair 1"]
    log_shares: Float[np.ndarray, "pair 1"]
    bands: Int[np.ndarray, " pair"]
    lengths: Float[np.ndarray, "band 1"]
    trips: Float[np.ndarray, ""]
    survey_cost: Float[np.ndarray, ""]
    step: Float[np.ndarray, ""]

    def weights(self, latent: Latent) -> Weights:
        return weights_of(jnp.exp(jnp.minimum(self.log_means - self.slopes * latent, 60)))

    def update(self, stream: Stream, latent: Latent, trips: Int[Array, "cell chain"]) -> Latent:
        cost = total(trips.astype(latent.dtype) * self.costs) + self.survey_cost

        def walk(turn: Array, offset: Array) -> Array:
            return random_walk(
                stream.fork(turn), offset, lambda new: self._gain(offset, new, cost), jnp.asarray(self.step)
            )

        return lax.fori_loop(0, _UPDATES, walk, latent[0])[None]

    def parameters(self, latent: Latent) -> dict[str, Array]:
        return {"beta": latent[0] + self.centre}

    def adapt(self, mean: np.ndarray, variance: np.ndarray) -> Self:
        """Scale the walk by the information in the trips at the pilot's β."""
        levels = self.levels.astype(float)
        shares = special.softmax(self.log_shares - mean[0] * levels)
        information = (self.trips + self.lengths.sum()) * (shares * (levels - (shares * levels).sum()) ** 2).sum()
        step = max(information, (8 / self.limit) ** 2) ** -0.5
        return dataclasses.replace(self, step=np.array(step, self.step.dtype))

    def _gain(self, old: Array, new: Array, cost: Array) -> Float[Array, " chain"]:
        """The logarithm of Carvalho's equation 3.6, from relative changes in each Z_k(β), which keep their digits."""
        count = len(self.lengths)
        logs = self.log_shares - self.levels * old[None]
        top = jnp.maximum(jax.ops.segment_max(logs, self.bands, count), -1e30)
        shares = jnp.exp(logs - top[self.bands])
        sizes = jax.ops.segment_sum(shares, self.bands, count)
        changes = jax.ops.segment_sum(shares * jnp.expm1(self.levels * (old - new)[None]), self.bands, count)

        def log_growth(bands: slice) -> Array:
            scale = jnp.exp(top[bands] - top[bands].max(axis=0, keepdims=True))
            return jnp.log1p(total(scale * changes[bands]) / total(scale * sizes[bands]))

        gain = (old - new) * cost - self.trips * log_growth(slice(None))
        if count > 1:
            by_band = jnp.where(self.lengths > 0, self.lengths * jnp.log1p(changes / sizes), 0)
            gain += total(by_band) - self.lengths.sum() * log_growth(slice(-1))
        return jnp.where(jnp.isfinite(gain) & (jnp.abs(self.centre + new) < self.limit), gain, -jnp.inf)


def gravity_model(region: Region, options: ModelOptions) -> Model:
    """Z(β) sums over every allowed pair, those of empty zones too. A survey counts as more trips from the same p."""
    assert region.problem.costs is not None
    if options.deterrence != "exponential":
        raise InputError(
            f"The gravity model is sampled with exponential deterrence only. Leave out {option('deterrence')}."
        )
    costs = region.problem.costs.ravel()
    lengths = region.lengths
    allowed = np.isfinite(costs)
    if np.ptp(costs[allowed]) == 0:
        raise InputError(
            f"{region.problem.source[1].name}: all costs are equal, so beta has no effect. Use another model."
        )
    survey = np.zeros(region.support.shape) if region.survey is None else region.survey
    bands = np.zeros(len(costs), int) if lengths is None else lengths.band_of(costs)
    seen = np.r_[[] if lengths is None else lengths.trips, 0]

    def profile(beta: float) -> float:
        """About the log posterior of β: the joint density at the Furness matrix."""
        logs = special.log_softmax(-beta * costs[allowed])
        trips = region.balanced(-beta * region.costs)
        density = -beta * ((trips + survey) * region.costs).sum() + special.entr(trips).sum()
        density -= (region.total + survey.sum()) * special.logsumexp(-beta * costs[allowed])
        if lengths is None:
            return density
        shares = np.bincount(bands[allowed], np.exp(logs), len(seen))[:-1] + 1e-300
        return density + seen[:-1] @ np.log(shares / shares.sum())

    limit = _STEEPEST / costs[allowed].std()
    centre, sd, identified = _peak(profile, limit)
    expected = region.balanced(-centre * region.costs)
    slopes = interactions(region.costs[None], expected + 1e-6 * region.independent)[0] * region.support
    log_shares = np.full(len(costs), -1e30)
    log_shares[allowed] = special.log_softmax(-centre * costs[allowed])
    mean_cost = np.exp(log_shares[allowed]) @ costs[allowed]
    law = RandomBeta(
        centre=np.array(centre),
        limit=np.array(limit),
        log_means=_log_fit(region, expected, centre).reshape(-1, 1),
        slopes=slopes.reshape(-1, 1),
        costs=(region.costs - mean_cost).reshape(-1, 1),
        levels=np.where(allowed, costs - mean_cost, 0)[:, None],
        log_shares=log_shares[:, None],
        bands=bands.astype(np.int32),
        lengths=seen[:, None],
        trips=np.array(region.total + survey.sum()),
        survey_cost=np.array((survey * (region.costs - mean_cost)).sum()),
        step=np.array(sd),
    )
    betas = np.clip(centre + sd * np.linspace(-2, 2, 4), -0.99 * limit, 0.99 * limit)
    warnings = ["The gravity model has no zone effects, so its beta mistakes the sizes of zones for deterrence."]
    if not identified:
        warnings.append(
            f"Not converged: these data set no bound on beta. Give {option('lengths')}, or use another model."
        )
    return Model(
        law=law.adapt(np.zeros(1), np.zeros(1)),
        expected=expected,
        starts=[(np.array([beta - centre]), region.balanced(-beta * region.costs)) for beta in betas],
        seed=seed_matrix(region, -centre * region.costs),
        warnings=warnings,
        identified=identified,
    )


def _log_fit(region: Region, fit: Grid, beta: float) -> Grid:
    """log(fit) as zone terms less βc, which is finite even where the fit itself underflows."""
    held = fit > 1e-200
    terms = np.where(held, np.log(np.where(held, fit, 1)) + beta * region.costs, 0)
    return np.where(region.support, terms - interactions(terms[None], 1.0 * held)[0] - beta * region.costs, -1e4)


def _peak(profile: Callable[[float], float], limit: float) -> tuple[float, float, bool]:
    """The mode, the sd that its curvature gives, and whether the density has died away at both limits."""
    grid = limit * np.sinh(np.linspace(-6, 6, 13)) / np.sinh(6)
    heights = np.array([profile(beta) for beta in grid])
    # Of equal heights on a plateau, the gentlest deterrence is the place to start.
    best = int(np.clip(np.argmax(heights - 0.5 * np.abs(grid) / limit), 1, len(grid) - 2))
    peak = optimize.minimize_scalar(
        lambda beta: -profile(beta), bounds=grid[[best - 1, best + 1]], options={"xatol": 1e-6 * limit}
    )
    gap = 1e-3 * limit
    curvature = -(profile(peak.x + gap) + profile(peak.x - gap) + 2 * peak.fun) / gap**2
    identified = heights[[0, -1]].max() < -peak.fun - _NEGLIGIBLE_LOG_DENSITY
    return float(peak.x), max(curvature, (_STEEPEST / limit) ** 2) ** -0.5, bool(identified)
