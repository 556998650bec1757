"""Method I of Yin et al. (2015) as a pure function of arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Float

from jtomo.base.errors import InputError, check_whole, listing
from jtomo.times.mixture.em import MOST_STEPS, Climb, Objective, Start, climb, merit
from jtomo.times.mixture.em_step import Links, Parameters
from jtomo.times.mixture.implicit import with_derivatives
from jtomo.times.mixture.panels import Panel
from jtomo.times.mixture.starts import floors, matching_links
from jtomo.times.mixture.traced_panels import Grouping, known_panel, mixture_panel, moments, quantiles
from jtomo.times.model import TimeDistribution
from jtomo.times.paths import Paths, is_traced

_WORK_AT_ONCE, _MOST_FITS_AT_ONCE = 2**15, 16


class LinkTimes(NamedTuple):
    """Each link's mean and standard deviation, each route's share, and whether a maximum was reached."""

    means: Float[Array, " link"]
    spreads: Float[Array, " link"]
    shares: Float[Array, " route"]
    converged: Bool[Array, ""]


def fit_em(
    incidence: Any,
    durations: Float[ArrayLike, " trip"],
    candidates: Bool[ArrayLike, "trip route"],
    *,
    distribution: str = "normal",
    starts: int = 4,
) -> LinkTimes:
    """Maximise Σ log Σ π N(x | Σ μ, Σ σ²) (Yin et al., 2015, equation 11) by the accelerated EM of `estimate`.

    It works under `jit`, `vmap` and `grad`. Derivatives come from the score equations at the maximum.

    Args:
        incidence: Shaped (link, route): dense, SciPy sparse or BCOO.
        durations: Shaped (trip).
        candidates: A (trip, route) mask of the routes that each trip may have taken. Trips with the same candidates
            have the same shares. A traced mask costs more, and may hold no more sets of several routes than there
            are routes.
        distribution: `normal` or `lognormal` link times.
        starts: The number of starts, of which the best is kept.

    Returns:
        `means` and `spreads`, shaped (link), which are NaN for a link that no combination of candidates isolates;
        `shares`, shaped (route): a route's part of the trips of unknown route that could take it, or 1 if there are
        none; and `converged`. Bad values that are traced cannot be refused, and give NaN and `converged=False`.
    """
    law, paths = TimeDistribution(distribution), Paths.of(incidence)
    check_whole("starts", starts, 1, 10_000)
    if not is_traced(durations):
        durations = np.asarray(durations)
    _check(paths, durations, candidates, law)
    durations = jnp.asarray(durations)
    fit = _fit(paths, durations.astype(float), Grouping.of(candidates), law, starts)
    dtype = jnp.result_type(float, durations)
    return LinkTimes(fit.means.astype(dtype), fit.spreads.astype(dtype), fit.shares.astype(dtype), fit.converged)


def _check(paths: Paths, durations: Any, candidates: Any, law: TimeDistribution) -> None:
    wanted = np.size(durations), len(paths.links)
    if np.ndim(durations) != 1 or not wanted[0] or np.shape(candidates) != wanted:
        raise InputError(
            f"The durations are shaped {np.shape(durations)} and the candidates {np.shape(candidates)}. Give one or "
            f"more durations, and a mask with a row for each and a column for each route: {wanted}."
        )
    if not is_traced(candidates) and len(bad := np.flatnonzero(~np.asarray(candidates, bool).any(axis=1))):
        raise InputError(f"Trip {listing(bad)} has no candidate. Mark the routes that it may have taken.")
    if not is_traced(durations):
        usable = np.isfinite(durations) & ((durations > 0) | (not law.logarithmic))
        if len(bad := np.flatnonzero(~usable)):
            needed = "positive" if law.logarithmic else "finite"
            raise InputError(f"The duration of trip {listing(bad)} is not a {needed} number. Leave the trip out.")


@partial(jax.jit, static_argnames=("law", "starts"))
def _fit(paths: Paths, durations: Array, grouping: Grouping, law: TimeDistribution, starts: int) -> LinkTimes:
    routes, groups = len(paths.links), len(grouping.routes)
    # In units of a typical trip, the powers of a variance stay within single precision.
    unit = lax.stop_gradient(jnp.where(durations.any(), jnp.abs(durations).mean(), 1))
    values = law.gaussian(durations / unit)
    panels = [known_panel(paths, grouping.route_of, values)]
    variances = [moments(grouping.route_of, durations, routes)[2]]
    open_trips = jnp.zeros(routes)
    if groups:
        panels.append(mixture_panel(paths, grouping, values))
        variances.append(moments(grouping.group_of, durations[grouping.trips], groups)[2])
        open_trips = _by_route(panels[1], panels[1].sizes[:, None], routes)

    lengths = paths.crossings.sum(axis=1)
    per_link = [own / lengths[panel.routes[:, 0]] for own, panel in zip(variances, panels, strict=True)]
    least = floors(paths.onto_links, lengths, durations, panels[0].sizes, open_trips, per_link, robust=False)
    least /= jnp.stack([unit, unit**2])

    points = _starting_points(
        paths, grouping, panels, durations / unit, [v / unit**2 for v in variances], least, starts
    )
    fixed_paths, fixed_panels, fixed_least, points = lax.stop_gradient((paths, tuple(panels), least, points))
    best = _best_climb(fixed_panels, fixed_least, points, law)
    links, weights = with_derivatives(best, panels, least, law)

    shares = jnp.ones(routes)
    if groups:
        chosen = _by_route(panels[1], panels[1].sizes[:, None] * weights[1], routes)
        shares = jnp.where(open_trips > 0, chosen / jnp.maximum(open_trips, 1), 1)
    valid = grouping.valid & jnp.isfinite(best.value) & jnp.isfinite(values).all()
    known = valid & _isolated(fixed_paths, panels[0].sizes + open_trips > 0)
    means, spreads = (jnp.where(known, unit * own, jnp.nan) for own in (links[:, 0], jnp.sqrt(links[:, 1])))
    return LinkTimes(means, spreads, jnp.where(valid, shares, jnp.nan), best.converged & valid)


def _by_route(panel: Panel, by_slot: Float[Array, "group #k"], routes: int) -> Float[Array, " route"]:
    return jnp.zeros(routes).at[panel.routes].add(jnp.where(panel.routes >= 0, by_slot, 0))


def _isolated(paths: Paths, used: Bool[Array, " route"]) -> Bool[Array, " link"]:
    """The links that lie in the span of the routes in use (Yin et al., 2015, proposition 2)."""
    gram = paths.onto_links(used[:, None] * paths.along_routes(jnp.eye(paths.size)))
    values, vectors = jnp.linalg.eigh(gram)
    precision = jnp.finfo(gram.dtype).eps
    return vectors**2 @ (values <= 30 * precision * values[-1]) < precision**0.5


def _starting_points(
    paths: Paths,
    grouping: Grouping,
    panels: Sequence[Panel],
    durations: Array,
    variances: Sequence[Array],
    least: Links,
    starts: int,
) -> Parameters:
    """The starts of `starting_links`, along a first axis. They are scattered in the same way at every call."""
    rng, routes, later = np.random.default_rng(0), len(paths.links), np.arange(starts) > 0
    trust = np.where(later, 10 ** rng.uniform(-2, 0, starts), 0.01)
    scatter = np.where(later[:, None], rng.lognormal(0, 0.5, (starts, paths.size)), 1)
    sizes, means, _ = moments(grouping.route_of, durations, routes)
    weight = sizes[:, None] * jnp.ones(starts)
    weighted = weight[:, None] * jnp.stack([means, variances[0]], axis=1)[..., None]
    shares = [jnp.ones((starts, routes, 1))]
    if len(panels) > 1:
        filled = (grouping.routes >= 0)[..., None]
        # Drawn by route, so that the starts do not depend on how the groups are padded.
        levels = jnp.asarray(np.where(later, rng.random((routes, starts)), 0.5))[grouping.routes]
        targets = quantiles(grouping.group_of, durations[grouping.trips], levels.reshape(len(levels), -1))
        spread = jnp.broadcast_to(variances[1][:, None, None] / filled.sum(axis=1, keepdims=True), levels.shape)
        own = filled * panels[1].sizes[:, None, None] * trust
        weight = weight.at[grouping.routes].add(own)
        both = jnp.stack([targets.reshape(levels.shape), spread], axis=2)
        weighted = weighted.at[grouping.routes].add(own[:, :, None] * both)
        draws = filled * jnp.asarray(np.where(later, rng.gamma(2, size=(routes, starts)) + 0.01, 1))[grouping.routes]
        shares.append(jnp.moveaxis(draws / draws.sum(axis=1, keepdims=True), -1, 0))
    links = matching_links(
        paths.along_routes, paths.onto_links, jnp.tile(weight, 2), weighted.reshape(routes, -1), least, scatter
    )
    return Parameters(links, tuple(shares))


def _best_climb(panels: tuple[Panel, ...], least: Links, points: Parameters, law: TimeDistribution) -> Climb:
    """Climb from every start, and keep the best."""

    @jax.jit
    def best_of(panels: tuple[Panel, ...], least: Links, points: Parameters) -> Climb:
        one_period = jax.tree.map(lambda part: part[None], (panels, least))
        objective = Objective(one_period[0], one_period[1], jnp.array(False), law)
        settings: Any = [jnp.array(value) for value in (0, -1, -1, 1.0, MOST_STEPS)]
        climbs = jax.vmap(lambda point: climb(objective, Start(point, *settings)))(points)
        return jax.tree.map(lambda part: part[merit(climbs).argmax()], climbs)

    # A batch runs until its slowest fit ends. An accelerator has lanes to spare for that, but a CPU takes a few at a time.
    work = len(points.links) * sum(panel.values.size * panel.routes.shape[1] + panel.links.size for panel in panels)
    in_batches = custom_vmap(best_of)

    @in_batches.def_vmap
    def _(size: int, mapped: list, *arguments: Any) -> tuple[Climb, Climb]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(mapped)

        def one(own: list) -> Climb:
            merged = [mine if flag else shared for flag, mine, shared in zip(flags, own, leaves, strict=True)]
            return best_of(*structure.unflatten(merged))

        most = min(max(_WORK_AT_ONCE // work, 1), _MOST_FITS_AT_ONCE)
        batch = max(count for count in range(1, most + 1) if size % count == 0)
        own = [leaf if flag else None for flag, leaf in zip(flags, leaves, strict=True)]
        climbs = lax.map(one, own, batch_size=batch if batch > 1 else None)
        return climbs, jax.tree.map(lambda _: True, climbs)

    return lax.platform_dependent(panels, least, points, cpu=in_batches, default=best_of)
