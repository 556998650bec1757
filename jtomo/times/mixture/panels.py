"""Groups of trips as arrays of fixed shape, holding no more values than the likelihood needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jtomo.times.groups import Groups, moments
from jtomo.times.model import TimeDistribution
from jtomo.times.problem import TimeProblem

_BINS = 24
_MOST_PADDING = 10_000
VALUES_AT_ONCE = 2**15


class Panel(NamedTuple):
    """Weighted values on the Gaussian scale, in rows that each belong to one group. Padding has no weight.

    A slot is a group's candidate route. `slots`, `links` and `crossings` are the sparse slots-by-links incidence.
    """

    routes: Int[Array, "group candidate"]
    sizes: Float[Array, " group"]
    slots: Int[Array, " entry"]
    links: Int[Array, " entry"]
    crossings: Float[Array, " entry"]
    group_of: Int[Array, "chunk row"]
    values: Float[Array, "chunk row value"]
    counts: Float[Array, "chunk row value"]
    log_stray: Float[Array, "chunk row value"]

    @property
    def mixed(self) -> Bool[Array, "group candidate"]:
        """The slots whose group has a choice of routes."""
        return (self.routes >= 0) & ((self.routes >= 0).sum(axis=-1, keepdims=True) > 1)


class _Points(NamedTuple):
    group_of: Int[np.ndarray, " point"]
    values: Float[np.ndarray, " point"]
    counts: Float[np.ndarray, " point"]
    log_stray: Float[np.ndarray, " point"]


def stacked_panels(
    problem: TimeProblem, periods: Sequence[Sequence[Groups]], law: TimeDistribution, coarse: bool = False
) -> tuple[Panel, ...]:
    """Panels for each period's known and unknown groups, along a new first axis. `coarse` bins large mixtures."""
    candidates = max(groups.routes.shape[1] for kinds in periods for groups in kinds)
    known = sum(len(kinds[0].trips if law.robust else kinds[0].routes) for kinds in periods)
    # One panel compiles in half the time of two, but pads each known route to the most candidates.
    if known * candidates**2 < _MOST_PADDING:
        return (_stacked_panel(problem, periods, law, coarse),)
    batches = zip(*periods, strict=True)
    return tuple(_stacked_panel(problem, [[groups] for groups in batch], law, coarse) for batch in batches)


def _stacked_panel(
    problem: TimeProblem, periods: Sequence[Sequence[Groups]], law: TimeDistribution, coarse: bool
) -> Panel:
    candidates = max(groups.routes.shape[1] for kinds in periods for groups in kinds)
    joined = [_joined(kinds, candidates, law, coarse) for kinds in periods]
    per_group = [np.bincount(points.group_of) for _, points in joined]
    # A row costs about as much as four more values.
    rows = {width: _rounded(max((-(-sizes // width)).sum() for sizes in per_group)) for width in (2, 8, 24, 48)}
    width = min(rows, key=lambda width: rows[width] * (width + 4))
    chunks = -(-rows[width] * width * candidates // VALUES_AT_ONCE)
    size = _rounded(max(len(routes) for routes, _ in joined))
    entries = _rounded(max(np.diff(problem.crossings.indptr)[routes[routes >= 0]].sum() for routes, _ in joined))
    panels = [
        (*_slots(problem, routes, points, size, entries), *_rows(points, (chunks, -(-rows[width] // chunks), width)))
        for routes, points in joined
    ]
    return Panel(*(np.stack(part) for part in zip(*panels, strict=True)))  # pyright: ignore[reportArgumentType]


def _joined(
    kinds: Sequence[Groups], width: int, law: TimeDistribution, coarse: bool
) -> tuple[Int[np.ndarray, "group k"], _Points]:
    routes, parts = np.zeros((0, width), int), []
    for groups in kinds:
        group_of, values, counts = _points(groups, law, coarse)
        log_stray = law.log_stray(values, groups.medians[group_of]) if law.robust else np.zeros(len(values))
        parts.append((group_of + len(routes), values, counts, log_stray))
        routes = np.r_[routes, np.pad(groups.routes, ((0, 0), (0, width - groups.routes.shape[1])), constant_values=-1)]
    return routes, _Points(*map(np.concatenate, zip(*parts, strict=True)))


def _points(groups: Groups, law: TimeDistribution, coarse: bool) -> tuple[np.ndarray, ...]:
    """The group, value and weight of points that stand for the trips."""
    values = law.gaussian(groups.durations)
    group_of = groups.group_of
    if groups.routes.shape[1] == 1 and not law.robust:
        return _two_points(group_of, group_of, values)
    ranks = np.arange(len(values)) - groups.firsts[group_of]
    sizes = groups.sizes[group_of]
    if coarse:
        # Bins narrow towards the tails, where a rare route or a stray shows.
        bins = np.arccos(1 - (2 * ranks + 1) / sizes) * (_BINS / np.pi)
        places = np.where(sizes > 2 * _BINS, bins.astype(int), ranks // 2)
        return _two_points(group_of, np.cumsum((ranks == 0) | (np.diff(places, prepend=0) != 0)) - 1, values)
    fresh = np.flatnonzero((ranks == 0) | (np.diff(values, prepend=0) != 0))
    return group_of[fresh], values[fresh], np.diff(fresh, append=len(values)).astype(float)


def _two_points(
    group_of: Int[np.ndarray, " n"], bins: Int[np.ndarray, " n"], values: Float[np.ndarray, " n"]
) -> tuple[np.ndarray, ...]:
    """Two points with each bin's count, mean and variance, which are all that one Gaussian sees (appendix A)."""
    counts, means, variances = moments(bins, values)
    points = means[:, None] + np.sqrt(variances)[:, None] * [-1, 1]
    return group_of[np.diff(bins, prepend=-1) > 0].repeat(2), points.ravel(), counts.repeat(2) / 2


def _slots(
    problem: TimeProblem, routes: Int[np.ndarray, "group k"], points: _Points, size: int, entries: int
) -> list[np.ndarray]:
    routes = np.pad(routes, ((0, size - len(routes)), (0, 0)), constant_values=-1)
    filled = np.flatnonzero(routes >= 0)
    incidence = problem.crossings[routes.ravel()[filled]].tocoo()
    sparse = filled[incidence.row].astype(np.int32), incidence.col.astype(np.int32), incidence.data
    sizes = np.bincount(points.group_of, points.counts, size)
    return [routes, sizes, *(np.pad(part, (0, entries - len(part))) for part in sparse)]


def _rows(points: _Points, shape: tuple[int, int, int]) -> list[np.ndarray]:
    sizes = np.bincount(points.group_of)
    rows = -(-sizes // shape[2])
    shifts = (np.cumsum(rows) - rows) * shape[2] - (np.cumsum(sizes) - sizes)
    places = np.arange(len(points.values)) + shifts[points.group_of]
    group_of = np.zeros(shape[0] * shape[1], np.int32)
    cells = np.zeros((3, np.prod(shape)))
    group_of[places // shape[2]] = points.group_of
    cells[:, places] = points[1:]
    return [group_of.reshape(shape[:2]), *cells.reshape(3, *shape)]


def _rounded(size: int) -> int:
    """Sizes go up in steps of about a quarter, so that similar data share a compiled program."""
    step = max(8, 2 ** (int(size).bit_length() - 3))
    return max(-(-int(size) // step), 1) * step
