"""Where to start chains under a law of which nothing is known: points of finite density that lie far apart."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jtomo.base.errors import InputError, counted
from jtomo.lattice.region import UNBOUNDED_REACH, Region

Points = Int[np.ndarray, "point route"]
Densities = Callable[[Points], Float[np.ndarray, " point"]]
WALKERS = 256
_SEEDS, _FEWEST_STEPS, _MOST_STEPS = 16, 200, 2000


def find_starts(
    region: Region, densities: Densities, given: Points | None, number: int, generator: np.random.Generator
) -> Points:
    """The best point found, then those furthest from it and from each other. `densities` takes `WALKERS` points."""

    def evaluate(points: Points) -> Float[np.ndarray, " point"]:
        padded = np.resize(points, (-(-len(points) // WALKERS), WALKERS, points.shape[1]))
        return np.concatenate([densities(batch) for batch in padded])[: len(points)]

    if given is not None and not np.isfinite(evaluate(given)).all():
        raise InputError("log_density is not finite at `start`. Give points where it is.")
    points = region.listed_points()
    if points is not None and len(points):
        tried = f"any point that meets the counts ({len(points):,} in all). Check it against them"
    else:
        seeds = region.scattered_points(_SEEDS, generator) if given is None else given
        points, steps = _explore(region, densities, seeds, generator)
        tried = (
            f"any of {counted(steps * WALKERS, 'point')} tried. If it is finite somewhere, give that point as `start`"
        )
    values = evaluate(points)
    if (values == np.inf).any():
        raise InputError(f"log_density is +inf at {points[values == np.inf][0]}. It must be finite or -inf.")
    if not (finite := np.isfinite(values)).any():
        raise InputError(f"log_density is not finite at {tried}.")
    points = points[finite]
    starts = points[far_apart(points, values[finite].argmax(), number)]
    return starts if given is None else np.r_[given, starts][:number]


def far_apart(points: Points, first: int | np.integer, number: int) -> Int[np.ndarray, " number"]:
    """Farthest-first traversal, with each route in units of its spread. It repeats if the points run out."""
    scaled = points / (points.std(axis=0) + 1)
    chosen, distance = [first], np.full(len(points), np.inf)
    while len(chosen) < number:
        distance = np.minimum(distance, ((scaled - scaled[chosen[-1]]) ** 2).sum(axis=1))
        if not distance.any():
            break
        chosen.append(distance.argmax())
    return np.resize(np.array(chosen), number)


def _explore(region: Region, densities: Densities, seeds: Points, generator: np.random.Generator) -> tuple[Points, int]:
    """Walk at random over the region. Gives the seeds, each walker's best point and its last finite one, and the steps."""
    moves = np.concatenate(region.moves(seeds.mean(axis=0) + 1, seeds))
    if not len(moves):
        return seeds, 1
    walkers = np.resize(seeds, (WALKERS, seeds.shape[1]))
    best, last, highest = walkers.copy(), walkers.copy(), np.full(WALKERS, -np.inf)
    step = 0
    while step < (_FEWEST_STEPS if (highest > -np.inf).sum() >= _SEEDS else _MOST_STEPS):
        step += 1
        direction = moves[generator.integers(len(moves), size=WALKERS)]
        room = walkers // np.maximum(np.abs(direction), 1)
        low = -np.where(direction > 0, room, 2**62).min(axis=1)
        high = np.where(direction < 0, room, 2**62).min(axis=1)
        high = np.where(high == 2**62, low + UNBOUNDED_REACH, high)
        # Half the steps are uniform. The rest go a log-uniform way from an end or from here, to find small supports.
        anywhere = generator.integers(low, high + 1)
        offset = ((high - low + 2) ** generator.random(WALKERS)).astype(np.int64) - 1
        kinds = [low + offset, high - offset, offset, -offset, *[anywhere] * 4]
        length = np.choose(generator.integers(len(kinds), size=WALKERS), kinds).clip(low, high)
        walkers = walkers + length[:, None] * direction
        values = densities(walkers)
        better, finite = values > highest, np.isfinite(values)
        best[better], highest[better], last[finite] = walkers[better], values[better], walkers[finite]
        # Some walkers go back now and then, since in many dimensions a free walk never returns to a small support.
        walkers = np.where(generator.random((WALKERS, 1)) < np.linspace(-1, 1, WALKERS)[:, None], last, walkers)
    return np.r_[seeds, best, last], step
