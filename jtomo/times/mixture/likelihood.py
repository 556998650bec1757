"""The likelihood of Yin et al. (2015, equation 11), and the E-step that gives its slope and curvature."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jtomo.base.errors import InputError
from jtomo.times.groups import Groups
from jtomo.times.mixture.panels import Panel, stacked_panels
from jtomo.times.mixture.traced_panels import quantiles
from jtomo.times.model import STRAY_SHARE, TimeDistribution
from jtomo.times.paths import Paths
from jtomo.times.problem import TimeProblem


class Expansion(NamedTuple):
    """A panel's log likelihood to second order, in each slot's mean, variance and weight.

    `observed` is the observed information (Louis, 1982), and `complete` what it would be if routes were known.
    `sums` are each slot's expected trips, and their first two moments about its centre on the Gaussian scale.
    """

    value: Float[Array, ""]
    slope: Float[Array, "group k 3"]
    observed: Float[Array, "group k 3 k 3"]
    complete: Float[Array, "group k 3 3"]
    sums: Float[Array, "group k 3"]

    @classmethod
    def zeros(cls, groups: int, k: int) -> "Expansion":
        return cls(*map(jnp.zeros, [(), (groups, k, 3), (groups, k, 3, k, 3), (groups, k, 3, 3), (groups, k, 3)]))


def log_likelihood(
    problem: TimeProblem,
    means: Float[ArrayLike, " link"],
    spreads: Float[ArrayLike, " link"],
    shares: Float[ArrayLike, " route"] | None = None,
    *,
    distribution: str = "normal",
    robust: bool = False,
) -> Float[Array, ""]:
    """Σ log Σ π N(x | Σ μ, Σ σ²) (Yin et al., 2015, equation 11). It works under `jit`, `vmap` and `grad`.

    Args:
        problem: Routes and trips. Its arrays may be traced. One that is held fixed is cheaper, since its trips of
            known route are summed up first.
        means: Each link's mean time, in the order of `problem.routes.links`.
        spreads: Each link's standard deviation between vehicles, likewise.
        shares: Shaped (route), and scaled to sum to one over each pair's routes. Equal by default.
        distribution: `normal` or `lognormal` link times.
        robust: Let each trip be a stray, with probability 0.01.

    Returns:
        A scalar.
    """
    law = TimeDistribution(distribution, robust)
    if problem.vehicles is not None:
        raise InputError("This likelihood is of single trips, and these rows are averages. Use jtomo.times.estimate.")
    links = len(problem.routes.links)
    means, spreads = jnp.asarray(means, float), jnp.asarray(spreads, float)
    shares = jnp.ones(len(problem.routes)) if shares is None else jnp.asarray(shares, float)
    if means.shape != (links,) or spreads.shape != (links,) or shares.shape != (len(problem.routes),):
        raise InputError(f"Give a mean and a spread for each of {links} links, and a share for each route.")
    moments = jnp.stack([means, spreads**2], 1)
    if not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(problem)):
        return _trip_by_trip(problem, moments, shares, law)
    law.check(problem)
    total = jnp.asarray(log_jacobian(problem, law))
    kinds = [groups for groups in (Groups.known(problem), Groups.unknown(problem)) if len(groups.trips)]
    for stacked in stacked_panels(problem, [kinds], law):
        panel = Panel(*(part[0] for part in stacked))
        weights = jnp.where(panel.mixed, shares[panel.routes], panel.routes >= 0)
        weights /= jnp.where(panel.sizes > 0, weights.sum(axis=1), 1)[:, None]
        total += panel_log_likelihood(panel, moments, weights, law)
    return total


def panel_log_likelihood(
    panel: Panel, links: Float[Array, "link 2"], weights: Float[Array, "group k"], law: TimeDistribution
) -> Float[Array, ""]:
    """On the Gaussian scale."""
    slots = _gaussian(_moments(panel, links, weights), law)
    values, log_stray = (cells.reshape(panel.group_of.size, -1) for cells in (panel.values, panel.log_stray))
    return jnp.vdot(panel.counts, _mix(slots[panel.group_of.ravel()], values, log_stray, law, False)[0])


def _trip_by_trip(
    problem: TimeProblem, links: Float[Array, "link 2"], shares: Float[Array, " route"], law: TimeDistribution
) -> Float[Array, ""]:
    """The log likelihood of traced trips, which cannot be grouped beforehand."""
    durations, route_of, pair_of = map(jnp.asarray, (problem.durations, problem.route_of, problem.pair_of))
    routes = jnp.asarray(problem.candidates)[pair_of]
    route_of = jnp.where((routes >= 0).sum(axis=1) == 1, routes[:, 0], route_of)
    weights = jnp.where(route_of[:, None] >= 0, routes == route_of[:, None], (routes >= 0) * shares[routes])
    weights /= weights.sum(axis=1, keepdims=True)
    by_route = Paths.of(problem.crossings.T).along_routes(links)
    slots = _gaussian(jnp.concatenate([by_route[routes], weights[..., None]], axis=-1), law)
    values = law.gaussian(durations)
    log_stray = jnp.zeros_like(values)
    if law.robust:
        group_of = jnp.where(route_of >= 0, route_of, len(shares) + pair_of)
        medians = quantiles(group_of, durations, jnp.full((len(shares) + len(problem.candidates), 1), 0.5))
        log_stray = law.log_stray(values, medians[group_of, 0])
    return _mix(slots, values[:, None], log_stray[:, None], law, False)[0].sum() - law.logarithmic * values.sum()


def log_jacobian(problem: TimeProblem, law: TimeDistribution) -> float:
    """What turns a log likelihood on the Gaussian scale into one of the durations."""
    return -float(np.log(problem.durations).sum()) if law.logarithmic else 0.0


def to_slots(panel: Panel, links: Float[Array, "link 2"]) -> Float[Array, "slot 2"]:
    """Each slot's mean and variance (equations 2 and 3)."""
    return jax.ops.segment_sum(panel.crossings[:, None] * links[panel.links], panel.slots, panel.routes.size)


def to_links(panel: Panel, slots: Float[Array, "slot n"], size: int) -> Float[Array, "link n"]:
    """The transpose of `to_slots`."""
    return jax.ops.segment_sum(panel.crossings[:, None] * slots[panel.slots], panel.links, size)


def expand(
    panel: Panel,
    links: Float[Array, "link 2"],
    weights: Float[Array, "group k"],
    law: TimeDistribution,
    hard: Bool[Array, ""],
) -> Expansion:
    """Weights are free, and charged n (Σw − 1): the maximum is the same, and has them sum to one (equation 12)."""
    moments = _moments(panel, links, weights)
    slots = _gaussian(moments, law)

    def add_chunk(totals: tuple[Array, ...], chunk: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        group_of, values, counts, log_stray = chunk
        rows = _row_sums(slots[group_of], values, counts, log_stray, law, hard)
        return tuple(total.at[group_of].add(part) for total, part in zip(totals, rows, strict=True)), None

    groups, k = panel.routes.shape
    zeros = jnp.zeros(groups), jnp.zeros((groups, k, 6)), jnp.zeros((groups, 3 * k, 3 * k))
    (values, sums, squares), _ = jax.lax.scan(add_chunk, zeros, panel[-4:])
    # Every derivative of a Gaussian density is the density times a polynomial in the standard score.
    n, z1, z2, z3, z4, by_weight = jnp.moveaxis(sums, -1, 0)
    variance = slots[..., 1]
    weight = jnp.where(panel.routes >= 0, slots[..., 2], 1)
    sd = jnp.sqrt(variance)
    size = panel.sizes[:, None] * (panel.routes >= 0)
    by_mean, by_variance = z1 / sd, (z2 - n) / (2 * variance)
    mixed = (z3 - 3 * z1) / (2 * variance * sd)
    bend = [
        [2 * by_variance, mixed, by_mean / weight],
        [mixed, (z4 - 6 * z2 + 3 * n) / (4 * variance**2), by_variance / weight],
        [by_mean / weight, by_variance / weight, jnp.zeros_like(n)],
    ]
    own = jnp.stack([jnp.stack(row, -1) for row in bend], -2)
    slope = jnp.stack([by_mean, by_variance, by_weight - size], -1)
    complete = jnp.stack([n / variance, n / (2 * variance**2), size / weight], -1)[..., None] * jnp.eye(3)
    observed = squares.reshape(groups, k, 3, k, 3) - block_diagonal(own)
    if law.logarithmic:
        slope, observed, complete = _in_moments(moments, law, slope, observed, complete)
    charge = jnp.where(hard, 0, jnp.vdot(panel.sizes, slots[..., 2].sum(axis=1) - 1))
    return Expansion(values.sum() - charge, slope, observed, complete, jnp.stack([n, z1 * sd, z2 * variance], -1))


def block_diagonal(blocks: Float[Array, "group k 3 3"]) -> Float[Array, "group k 3 k 3"]:
    return blocks[:, :, :, None, :] * jnp.eye(blocks.shape[1])[:, None, :, None]


def _moments(
    panel: Panel, links: Float[Array, "link 2"], weights: Float[Array, "group k"]
) -> Float[Array, "group k 3"]:
    moments = jnp.concatenate([to_slots(panel, links).reshape(*weights.shape, 2), weights[..., None]], axis=-1)
    return jnp.where(panel.routes[..., None] >= 0, moments, jnp.array([1.0, 1.0, 0.0]))


def _gaussian(moments: Float[Array, "*slot 3"], law: TimeDistribution) -> Float[Array, "*slot 3"]:
    return jnp.stack([*law.parameters(moments[..., 0], moments[..., 1]), moments[..., 2]], -1)


def _mix(
    slots: Float[Array, "row k 3"], values: Any, log_stray: Any, law: TimeDistribution, hard: Any
) -> tuple[Array, ...]:
    """Each value's log density; and by candidate, its score, its probability (equation 16) and the weight's slope."""
    centre, variance, weight = (slots[..., place, None] for place in range(3))
    scores = (values[:, None] - centre) * jax.lax.rsqrt(variance)
    own = -(scores**2) / 2 - jnp.log(2 * math.pi * variance) / 2 + math.log1p(-STRAY_SHARE * law.robust)
    best = jax.lax.stop_gradient(jnp.where(weight > 0, own, -1e30).max(axis=1, keepdims=True))
    top = jnp.maximum(best, log_stray[:, None]) if law.robust else best
    density = jnp.exp(jnp.minimum(own - top, 30))
    either = density + jnp.exp(log_stray[:, None] - top) if law.robust else density
    # Of candidates that tie, the first takes the trip.
    first = jnp.argmax(jnp.where(weight > 0, own, -1e30), axis=1, keepdims=True) == jnp.arange(own.shape[1])[:, None]
    weight = jnp.where(hard, first, weight)
    total = jnp.maximum((weight * either).sum(axis=1, keepdims=True), 1e-30)
    return (top + jnp.log(total))[:, 0], scores, weight * density / total, jnp.where(hard, 0, either / total)


def _row_sums(
    slots: Array, values: Array, counts: Array, log_stray: Array, law: TimeDistribution, hard: Array
) -> tuple[Array, ...]:
    log_density, scores, probability, by_weight = _mix(slots, values, log_stray, law, hard)
    variance, counts = slots[..., 1, None], counts[:, None]
    terms = [probability * scores**power for power in range(5)]
    slopes = [terms[1] * jax.lax.rsqrt(variance), (terms[2] - terms[0]) / (2 * variance), by_weight]
    slopes = jnp.stack(slopes, axis=2).reshape(len(values), -1, values.shape[1])
    sums = jnp.stack([(counts * term).sum(axis=-1) for term in (*terms, by_weight)], axis=-1)
    return (counts[:, 0] * log_density).sum(axis=-1), sums, jnp.einsum("riv,rjv->rij", slopes * counts, slopes)


def _in_moments(
    moments: Array, law: TimeDistribution, slope: Array, observed: Array, complete: Array
) -> tuple[Array, Array, Array]:
    """The chain rule, from the Gaussian scale's parameters to the moments that add up along a route."""
    each = jax.vmap(jax.vmap(jax.jacfwd(lambda slot: _gaussian(slot, law))))(moments)
    bend = jax.vmap(jax.vmap(jax.hessian(lambda slot, by: by @ _gaussian(slot, law))))(moments, slope)
    return (
        jnp.einsum("gka,gkai->gki", slope, each),
        jnp.einsum("gkai,gkalb,glbj->gkilj", each, observed, each) - block_diagonal(bend),
        jnp.einsum("gkai,gkab,gkbj->gkij", each, complete, each),
    )
