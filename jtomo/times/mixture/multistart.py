"""Method I on the host: many starts for each period in one batch, of which the best is kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jtomo.chains import Task, devices
from jtomo.chains.keys import host_generator
from jtomo.times.groups import Groups
from jtomo.times.mixture.em import MOST_STEPS, STEPS_AT_ONCE, Climb, Objective, Start, climb, merit
from jtomo.times.mixture.em_step import Parameters
from jtomo.times.mixture.likelihood import expand, log_jacobian
from jtomo.times.mixture.panels import Panel, stacked_panels
from jtomo.times.mixture.starts import lower_bounds, starting_links
from jtomo.times.model import TimeDistribution
from jtomo.times.problem import TimeProblem

_MOST_ROUNDS = MOST_STEPS // STEPS_AT_ONCE
# With more trips than this in mixtures, starts climb on binned durations, and only the best goes on to the exact ones.
_MOST_EXACT = 10_000


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """One period's best climb, with the other starts as they ended."""

    problem: TimeProblem
    law: TimeDistribution
    kinds: Sequence[Groups]
    panels: Sequence[Panel]
    least: Float[np.ndarray, "link 2"]
    best: Any
    rivals: Any

    @property
    def links(self) -> Float[np.ndarray, "link 2"]:
        return self.best.point.links

    @property
    def at_floor(self) -> Bool[np.ndarray, "link 2"]:
        return self.links < self.least * [1e3, 1.01]

    @cached_property
    def top(self) -> Any:
        """The best of `rivals`: the same as `best`, unless they climbed on binned durations."""
        return pick(self.rivals, self.rivals.value.argmax())

    def copies(self, size: int) -> Any:
        return pick(pick(self.top.point, None), np.zeros(size, int))

    @property
    def starts_at_best(self) -> int:
        return int((self.rivals.value > self.rivals.value.max() - 0.01).sum())

    @cached_property
    def trace(self) -> Float[np.ndarray, " iteration"]:
        return self.best.trace[~np.isnan(self.best.trace)] + log_jacobian(self.problem, self.law)

    def by_route(self, slots: Sequence[Any]) -> Float[np.ndarray, " route"]:
        """Sum values that each panel has for its slots."""
        size = len(self.problem.routes) + 1
        parts = zip(self.panels, slots, strict=True)
        return np.sum(
            [np.bincount(panel.routes.ravel() + 1, np.ravel(part), size)[1:] for panel, part in parts], axis=0
        )

    @cached_property
    def sums(self) -> Float[np.ndarray, "3 route"]:
        """Each route's expected trips, and the sums of their residuals and squared residuals on the Gaussian scale."""
        return np.stack([self.by_route([part.sums[..., i] for part in self.best.expansions]) for i in range(3)])

    def of_mixtures(self, slots: Sequence[Any]) -> Float[np.ndarray, " route"]:
        """As `by_route`, over the trips of unknown route alone."""
        return self.by_route([part * panel.mixed for panel, part in zip(self.panels, slots, strict=True)])


class Fitter:
    """The trips of some periods, ready to be climbed."""

    def __init__(self, task: Task, periods: Sequence[TimeProblem], law: TimeDistribution) -> None:
        self.task, self.periods, self.law = task, periods, law
        batches = [[kind(period) for period in periods] for kind in (Groups.known, Groups.unknown)]
        batches = [batch for batch in batches if any(len(groups.trips) for groups in batch)]
        self.kinds = list(zip(*batches, strict=True))
        least = np.stack([lower_bounds(*pair, law.robust) for pair in zip(periods, self.kinds, strict=True)])

        mixed = sum(len(period) if law.robust else (period.certain_route < 0).sum() for period in periods)
        self.exact = Objective(stacked_panels(periods[0], self.kinds, law), least, np.array(False), law)  # pyright: ignore
        self.quick = self.exact
        if mixed > _MOST_EXACT:
            self.quick = self.exact._replace(panels=stacked_panels(periods[0], self.kinds, law, coarse=True))
        work = sum(panel.values.size * panel.routes.shape[2] + panel.links.size for panel in self.quick.panels)
        self.starts = task.sampling.chains or int(np.clip(2 ** int(np.log2(5e5 / work)), 4, 16 if mixed else 4))

    def fit(self) -> list[MixtureFit]:
        """Maximise the likelihood."""
        points = []
        for index, (period, kinds) in enumerate(zip(self.periods, self.kinds, strict=True)):
            generators = [host_generator(self.task.key, start) for start in range(self.starts)]
            links = starting_links(period, kinds, np.asarray(self.exact.least[index]), self.law.robust, generators)
            for start, rng in enumerate(generators):
                filled = [np.asarray(panel.routes[index]) >= 0 for panel in self.exact.panels]
                weights = [slots * (rng.gamma(2, size=slots.shape) + 0.01 if start else 1.0) for slots in filled]
                weights = tuple(part / np.maximum(part.sum(axis=1, keepdims=True), 1e-9) for part in weights)
                points.append(Parameters(links[start], weights))  # pyright: ignore[reportArgumentType]
        return self._best_of(_stack(points), hard=False)

    def unclimbed(self) -> list[MixtureFit]:
        """Each period at its first start, for trips whose routes are all known."""
        fits = []
        for index, (period, kinds) in enumerate(zip(self.periods, self.kinds, strict=True)):
            panels, least = pick(self.exact.panels, index), np.asarray(self.exact.least[index])
            links = starting_links(period, kinds, least, self.law.robust, [host_generator(self.task.key, 0)])[0]
            point: Any = links, tuple(1.0 * (panel.routes >= 0) for panel in panels)
            expansions = jax.device_get(_expansions(panels, *point, self.law))
            value = np.sum([expansion.value for expansion in expansions])
            state: Any = Parameters(*point), value, expansions, 1.0, True, False, [value]
            at = Climb(*state[:3], *map(np.asarray, state[3:]))  # pyright: ignore
            fits.append(MixtureFit(period, self.law, kinds, panels, least, at, pick(at, None)))
        return fits

    def harden(self, fits: Sequence[MixtureFit]) -> list[MixtureFit]:
        """Give each trip to its likeliest route and fit again until none moves (Yin et al., 2015, section 2.2.1)."""
        return self._best_of(jax.tree.map(lambda *parts: np.concatenate(parts), *(f.rivals.point for f in fits)), True)

    def vary(self, period: int, points: Parameters, pinned: Any = -1, banned: Any = -1) -> Float[np.ndarray, " point"]:
        """The maxima under restrictions, comparable with those of `MixtureFit.rivals`. NaN once time is up."""
        size = len(points.links)
        batch = self.starts * len(self.periods)
        values = np.full(size, np.nan)
        pinned, banned = np.broadcast_arrays(pinned, banned, np.empty(size))[:2]
        for first in range(0, size, batch):
            if self.task.out_of_time:
                break
            # Batches keep the shape of the fit's, so that nothing compiles again.
            some = np.resize(np.arange(first, min(first + batch, size)), batch)
            values[some] = self._run(
                self.quick, pick(points, some), np.full(batch, period), pinned[some], banned[some]
            ).value
        return values

    def _run(
        self,
        objective: Objective,
        points: Parameters,
        period: Int[np.ndarray, " start"],
        pinned: Any = -1,
        banned: Any = -1,
        damping: float = 1.0,
    ) -> Any:
        """Climb from each point until it has converged, or time is up. Gives a `Climb` of arrays by start."""
        settings: Any = np.broadcast_arrays(period, pinned, banned, damping, 0)
        start, size = Start(points, *settings), len(period)
        with self.task.clock.phase("compile"):
            now: Any = devices.map_starts(climb, objective, start)
        going = np.ones(size, bool)
        for _ in range(_MOST_ROUNDS):
            start = start._replace(point=now.point, damping=now.damping, steps=going * STEPS_AT_ONCE)
            with self.task.clock.phase("sampling"):
                new = devices.map_starts(climb, objective, start)
            trace = np.c_[now.trace, new.trace]
            now = jax.tree.map(lambda a, b, go=going: np.where(go, a.T, b.T).T, new[:-1], now[:-1])
            now = Climb(*now, trace)  # pyright: ignore
            going = ~now.converged & ~now.stuck
            if not going.any() or self.task.out_of_time:
                break
        return now

    def _best_of(self, points: Parameters, hard: bool) -> list[MixtureFit]:
        periods = np.arange(len(self.periods))
        climbs = self._run(self.quick._replace(hard=np.array(hard)), points, periods.repeat(self.starts))
        best = pick(climbs, periods * self.starts + merit(climbs).reshape(len(periods), -1).argmax(axis=1))
        if self.quick is not self.exact:
            best = self._run(self.exact._replace(hard=np.array(hard)), best.point, periods, damping=1e-4)
        return [
            MixtureFit(
                self.periods[index],
                self.law,
                self.kinds[index],
                pick(self.exact.panels, index),
                np.asarray(self.exact.least[index]),
                pick(best, index),
                pick(climbs, slice(index * self.starts, (index + 1) * self.starts)),
            )
            for index in periods.tolist()
        ]


@partial(jax.jit, static_argnames="law")
def _expansions(panels: Sequence[Panel], links: Any, weights: Sequence[Any], law: TimeDistribution) -> tuple[Any, ...]:
    pairs = zip(panels, weights, strict=True)
    return tuple(expand(panel, links, own, law, jax.numpy.array(False)) for panel, own in pairs)


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
