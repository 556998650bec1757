"""Groups of trips as arrays of fixed shape, holding no more values than the likelihood needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jtomo.base.errors import check_choice
from jtomo.times.groups import Groups, moments
from jtomo.times.problem import TimeProblem

DISTRIBUTIONS = ("normal", "lognormal")
STRAY_SHARE = 0.01
_BINS = 24
_VALUES_AT_ONCE = 2**15


@dataclass(frozen=True)
class Law:
    """The law of a route's time. A robust one lets a trip be a stray, such as a stop or a misread stamp."""

    distribution: str = "normal"
    robust: bool = False

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, DISTRIBUTIONS)

    @property
    def logarithmic(self) -> bool:
        return self.distribution == "lognormal"

    def check(self, problem: TimeProblem) -> None:
        if self.logarithmic:
            remedy = "Remove the row, or use --distribution normal."
            problem.refuse(problem.durations == 0, f"a log-normal trip cannot take no time. {remedy}")

    def gaussian(self, durations: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Durations on the scale where a route's are Gaussian."""
        return np.log(durations) if self.logarithmic else durations

    def parameters(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        """The mean and variance on that scale. A sum of log-normal times is taken as log-normal with its moments."""
        if not self.logarithmic:
            return mean, variance
        xp = mean.__array_namespace__()
        log_variance = xp.log1p(variance / mean**2)
        return xp.log(mean) - log_variance / 2, log_variance

    def log_stray(self, values: Float[np.ndarray, " n"], medians: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The log density of strays on the Gaussian scale, times their share: log-Cauchy round the group's median."""
        medians = np.where(medians > 0, medians, 1)
        logs = values if self.logarithmic else np.log(np.maximum(values, 1e-3 * medians))
        return np.log(STRAY_SHARE / np.pi / (1 + (logs - np.log(medians)) ** 2)) - (0 if self.logarithmic else logs)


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


class _Points(NamedTuple):
    group_of: Int[np.ndarray, " point"]
    values: Float[np.ndarray, " point"]
    counts: Float[np.ndarray, " point"]


def stacked_panel(problem: TimeProblem, batch: Sequence[Groups], law: Law, coarse: bool = False) -> Panel:
    """A panel for each set of groups, along a new first axis. `coarse` approximates large mixtures by bins."""
    points = [_points(groups, law, coarse) for groups in batch]
    candidates = max(groups.routes.shape[1] for groups in batch)
    per_group = [np.bincount(some.group_of) for some in points]
    width = int(np.clip(2 ** np.ceil(np.log2(np.median(np.concatenate(per_group)) / 2)), 2, 64))
    rows = _rounded(max((-(-sizes // width)).sum() for sizes in per_group))
    chunks = -(-rows * width * candidates // _VALUES_AT_ONCE)
    size = _rounded(max(len(groups.routes) for groups in batch))
    entries = _rounded(max(np.diff(problem.crossings.indptr)[g.routes[g.routes >= 0]].sum() for g in batch))
    panels = [
        (
            *_slots(problem, groups, (size, candidates), entries),
            *_rows(some, groups, law, (chunks, -(-rows // chunks), width)),
        )
        for groups, some in zip(batch, points, strict=True)
    ]
    return Panel(*(np.stack(part) for part in zip(*panels, strict=True)))  # pyright: ignore[reportArgumentType]


def _points(groups: Groups, law: Law, coarse: bool) -> _Points:
    values, group_of = law.gaussian(groups.durations), groups.group_of
    if groups.routes.shape[1] == 1 and not law.robust:
        return _two_points(group_of, group_of, values)
    ranks, sizes = np.arange(len(values)) - groups.firsts[group_of], groups.sizes[group_of]
    if coarse:
        # Bins narrow towards the tails, where a rare route or a stray shows.
        bins = np.arccos(1 - (2 * ranks + 1) / sizes) * (_BINS / np.pi)
        places = np.where(sizes > 2 * _BINS, bins.astype(int), ranks // 2)
        return _two_points(group_of, np.cumsum((ranks == 0) | (np.diff(places, prepend=0) != 0)) - 1, values)
    fresh = np.flatnonzero((ranks == 0) | (np.diff(values, prepend=0) != 0))
    return _Points(group_of[fresh], values[fresh], np.diff(fresh, append=len(values)).astype(float))


def _two_points(
    group_of: Int[np.ndarray, " n"], bins: Int[np.ndarray, " n"], values: Float[np.ndarray, " n"]
) -> _Points:
    """Two points with each bin's count, mean and variance, which are all that one Gaussian sees (appendix A)."""
    counts, means, variances = moments(bins, values)
    points = means[:, None] + np.sqrt(variances)[:, None] * [-1, 1]
    return _Points(group_of[np.diff(bins, prepend=-1) > 0].repeat(2), points.ravel(), counts.repeat(2) / 2)


def _slots(problem: TimeProblem, groups: Groups, shape: tuple[int, int], entries: int) -> list[np.ndarray]:
    routes = np.full(shape, -1)
    routes[: len(groups.routes), : groups.routes.shape[1]] = groups.routes
    filled = np.flatnonzero(routes >= 0)
    incidence = problem.crossings[routes.ravel()[filled]].tocoo()
    sparse = filled[incidence.row].astype(np.int32), incidence.col.astype(np.int32), incidence.data
    sizes = np.pad(groups.sizes.astype(float), (0, shape[0] - len(groups.sizes)))
    return [routes, sizes, *(np.pad(part, (0, entries - len(part))) for part in sparse)]


def _rows(points: _Points, groups: Groups, law: Law, shape: tuple[int, int, int]) -> list[np.ndarray]:
    sizes = np.bincount(points.group_of)
    rows = -(-sizes // shape[2])
    shifts = (np.cumsum(rows) - rows) * shape[2] - (np.cumsum(sizes) - sizes)
    places = np.arange(len(points.values)) + shifts[points.group_of]
    group_of, cells = np.zeros(shape[0] * shape[1], np.int32), np.zeros((3, np.prod(shape)))
    group_of[places // shape[2]] = points.group_of
    cells[0, places], cells[1, places] = points.values, points.counts
    if law.robust:
        cells[2, places] = law.log_stray(points.values, groups.medians[points.group_of])
    return [group_of.reshape(shape[:2]), *cells.reshape(3, *shape)]


def _rounded(size: int) -> int:
    """Sizes go up in steps of about a quarter, so that similar data share a compiled program."""
    step = max(8, 2 ** (int(size).bit_length() - 3))
    return max(-(-int(size) // step), 1) * step
