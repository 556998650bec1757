"""The lower bounds on link means and variances, and the points from which fits start."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jtomo.times.groups import Groups, moments
from jtomo.times.problem import TimeProblem

_ROUNDS = 25


def lower_bounds(problem: TimeProblem, kinds: Sequence[Groups], robust: bool) -> Float[np.ndarray, "link 2"]:
    """Means are positive. Variances have a floor, since equation 11 is unbounded as one shrinks onto a single trip.

    The floor is a typical link's spread for a link with one trip, and falls fast with more: to a hundredth of that,
    or a thousandth if some trips cross that link alone.
    """
    crossings = problem.crossings
    typical_time = float(np.mean(problem.durations)) if problem.durations.any() else 1.0
    lengths = crossings.sum(axis=1)
    typical = (0.1 * typical_time) ** 2
    for groups in reversed(kinds):
        variances = _variances(groups, robust) / lengths[groups.routes[:, 0]]
        if (varied := variances > (1e-9 * typical_time) ** 2).any():
            typical = np.median(variances[varied])
    known = crossings.T @ problem.known_trips
    unknown = crossings.T @ problem.open_trips
    own = crossings.T @ (problem.known_trips * (lengths == 1))
    ratio = np.maximum(1 / np.maximum(known + unknown, 1) ** 2, np.where(own < 2, 1e-2, 1e-3))
    # In a mixture, a route could also shrink onto the many trips that rounding has made equal.
    unit = next((unit for unit in (60, 1) if len(problem) > 50 and not (problem.durations % unit).any()), 0)
    rounding = np.where((unknown > 0) | robust, unit**2 / 12 / lengths.max(), 0)
    return np.c_[np.full(len(ratio), 1e-8 * typical_time), np.maximum(typical * ratio**2, rounding)]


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
    target = np.vstack(targets)
    floor = least.repeat(len(generators), axis=1)
    transposed = crossings.T.tocsr()
    links = floor.mean(axis=0) * np.ones_like(floor)
    total = np.maximum(transposed @ weight, 1e-300)
    for _ in range(_ROUNDS):
        links = np.maximum(links * (transposed @ (weight * target / (crossings @ links))) / total, 2 * floor)
    links = links.reshape(len(least), 2, -1).transpose(2, 0, 1).copy()
    # A variance that starts far too small is slow to grow.
    links[..., 1] = np.maximum(links[..., 1], 0.1 * np.median(links[..., 1]))
    for start, rng in zip(links[1:], generators[1:], strict=True):
        start[:, 1] = np.maximum(start[:, 1] * rng.lognormal(0, 0.5, len(least)), 2 * least[:, 1])
    return links


def _variances(groups: Groups, robust: bool) -> Float[np.ndarray, " group"]:
    return groups.robust_spreads() ** 2 if robust else moments(groups.group_of, groups.durations)[2]
