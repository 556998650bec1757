"""The lower bounds on link means and variances, and the points from which fits start.

`floors` and `matching_links` take NumPy's arrays on the host, and JAX's when traced.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jtomo.times.groups import Groups, moments
from jtomo.times.problem import TimeProblem

_ROUNDS = 25


def lower_bounds(problem: TimeProblem, kinds: Sequence[Groups], robust: bool) -> Float[np.ndarray, "link 2"]:
    """The `floors` of a problem."""
    lengths = problem.crossings.sum(axis=1)
    variances = [_variances(groups, robust) / lengths[groups.routes[:, 0]] for groups in kinds]
    trips = problem.known_trips, problem.open_trips
    return floors(problem.crossings.T.dot, lengths, problem.durations, *trips, variances, robust)


def floors(
    onto_links: Callable,
    lengths: Any,
    durations: Any,
    known_trips: Any,
    open_trips: Any,
    variances: Sequence[Any],
    robust: bool,
) -> Any:
    """Means are positive. Variances have a floor, since the likelihood is unbounded as one shrinks onto a single trip.

    The floor is a typical link's spread for a link with one trip, and falls fast with more: to a hundredth of that,
    or a thousandth if some trips cross that link alone. `lengths` and the trips are by route. `variances` are each
    group's per link, with the most trusted kind of group first. The result is shaped (link, 2).
    """
    xp = durations.__array_namespace__()
    typical_time = xp.where(durations.any(), xp.abs(durations).mean(), 1.0)
    # Below this, a variance is the rounding of equal durations.
    noise = (max(1e-9, 8 * float(xp.finfo(typical_time.dtype).eps)) * typical_time) ** 2
    typical = (0.1 * typical_time) ** 2
    for own in reversed(variances):
        if len(own):
            varied = (own > noise).sum()
            falling = -xp.sort(-own)
            typical = xp.where(varied > 0, (falling[(varied - 1) // 2] + falling[varied // 2]) / 2, typical)
    known, unknown, alone = map(onto_links, (known_trips, open_trips, known_trips * (lengths == 1)))
    ratio = xp.maximum(1 / xp.maximum(known + unknown, 1) ** 2, xp.where(alone < 2, 1e-2, 1e-3))
    # In a mixture, a route could also shrink onto the many trips that rounding has made equal.
    unit = xp.where((durations % 1).any() | (len(durations) <= 50), 0, xp.where((durations % 60).any(), 1, 60))
    rounding = xp.where((unknown > 0) | robust, unit**2 / 12 / lengths.max(), 0)
    return xp.stack([1e-8 * typical_time * xp.ones_like(ratio), xp.maximum(typical * ratio**2, rounding)], axis=1)


def starting_links(
    problem: TimeProblem,
    kinds: Sequence[Groups],
    least: Float[np.ndarray, "link 2"],
    robust: bool,
    generators: Sequence[np.random.Generator],
) -> Float[np.ndarray, "start link 2"]:
    """Link moments that roughly match each route's trips.

    All starts but the first send every candidate to a random quantile of its pair's trips, and unsettle the variances.
    """
    routes, weights, targets = [], [], []
    for groups in kinds:
        filled = groups.routes >= 0
        mixed = groups.routes.shape[1] > 1
        group_of = np.nonzero(filled)[0]
        variances = _variances(groups, robust)
        levels = [
            rng.random(filled.shape) if mixed and i else np.full(filled.shape, 0.5) for i, rng in enumerate(generators)
        ]
        trust = [10 ** rng.uniform(-2, 0) if i else 0.01 for i, rng in enumerate(generators)]
        means = np.stack([groups.quantiles(level)[filled] for level in levels], axis=1)
        routes.append(groups.routes[filled])
        weights.append(groups.sizes[group_of, None] * (np.array(trust) if mixed else np.ones(len(trust))))
        targets.append(np.c_[means, np.broadcast_to((variances / filled.sum(axis=1))[group_of, None], means.shape)])
    crossings = problem.crossings[np.concatenate(routes)]
    weight = np.tile(np.vstack(weights), 2)
    scatter = np.stack(
        [rng.lognormal(0, 0.5, len(least)) if i else np.ones(len(least)) for i, rng in enumerate(generators)]
    )
    return matching_links(crossings.dot, crossings.T.tocsr().dot, weight, weight * np.vstack(targets), least, scatter)


def matching_links(
    along_routes: Callable, onto_links: Callable, weights: Any, weighted_targets: Any, least: Any, scatter: Any
) -> Any:
    """Link moments, shaped (start, link, 2), whose sums along routes near their targets, by Richardson–Lucy updates.

    Weights and targets have a row for each route, and a column for each start's means and then for its variances.
    `scatter` is shaped (start, link), and multiplies the variances.
    """
    xp = least.__array_namespace__()
    floor = least.repeat(len(scatter), axis=1)
    tiny = xp.finfo(floor.dtype).tiny
    total = xp.maximum(onto_links(weights), tiny)

    def update(_: Any, links: Any) -> Any:
        return xp.maximum(
            links * onto_links(weighted_targets / xp.maximum(along_routes(links), tiny)) / total, 2 * floor
        )

    links = floor.mean(axis=0) * xp.ones_like(floor)
    if xp is np:
        for turn in range(_ROUNDS):
            links = update(turn, links)
    else:
        links = jax.lax.fori_loop(0, _ROUNDS, update, links)
    means, variances = links.reshape(len(least), 2, -1).transpose(1, 2, 0)
    # A variance that starts far too small is slow to grow.
    variances = xp.maximum(variances, 0.1 * xp.median(variances))
    return xp.stack([means, xp.maximum(variances * scatter, 2 * least[:, 1])], axis=-1)


def _variances(groups: Groups, robust: bool) -> Float[np.ndarray, " group"]:
    return groups.robust_spreads() ** 2 if robust else moments(groups.group_of, groups.durations)[2]
