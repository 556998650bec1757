"""Link counts by period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.base import spans
from jtomo.base.errors import InputError, listing, option, warning_if
from jtomo.base.routes import Routes
from jtomo.base.source import Source, error_at
from jtomo.base.spans import Clock, TimedSource, Timing, Totals

Learnable: TypeAlias = float | Literal["learn"]

LARGEST_COUNT = 1e12
LONGEST_FORECAST = 100_000
# A relative error is taken on at least this count, so that a count of 0 is not exact.
SMALLEST_BASE = 10.0


class CountErrors(NamedTuple):
    """A count's sd is `fixed_sd`, which was stated, plus the relative error times `base`. At most one is not 0."""

    fixed_sd: Float[np.ndarray, "period link"]
    base: Float[np.ndarray, "period link"]

    @property
    def exact(self) -> Bool[np.ndarray, "period link"]:
        return self.fixed_sd + self.base == 0


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts with NaN for "not measured", and where known the standard deviation of each one's error.

    A link is an id, or a sum over routes that the model resolves: `a>b` and `a>b>c` for vehicles that pass these links
    one after the other, `a+b` for a sum of any such terms, `from:Z` and `to:Z` for a zone's trips, and `all`. A real
    link that is spelled like one of these keeps its meaning.

    `values` holds the counts of one period each, and `totals` those of several. `shares` is each period's length over
    that of a whole one, or None if all are whole. `from_spans` builds both from spans, and `with_clock` says when plain
    periods were.
    """

    links: Sequence[str]
    periods: Sequence[Any]
    values: Float[np.ndarray, "period link"]
    sd: Float[np.ndarray, "period link"] | None = None
    source: Source = field(default_factory=lambda: Source("counts"))
    totals: Totals | None = None
    shares: Float[np.ndarray, " period"] | None = None

    def __post_init__(self) -> None:
        shape = len(self.periods), len(self.links)
        for name, values in (("count", self.values), ("sd", self.sd)):
            if values is not None and values.shape != shape:
                raise InputError(f"Each {name} needs a period and a link: expected shape {shape}, got {values.shape}.")
            if values is not None and (bad := (values < 0) | (values > LARGEST_COUNT)).any():
                raise self.error(bad, f"a {name} of {values[bad][0]:g} is impossible. Give 0 to {LARGEST_COUNT:g}.")

    @classmethod
    def from_array(cls, values: Any, sd: Any = None) -> Self:
        """Counts shaped (link) or (period, link), with links numbered from 0 and periods from 1."""
        values = np.atleast_2d(np.asarray(values, float))
        sd = None if sd is None else np.broadcast_to(np.asarray(sd, float), values.shape)
        return cls([str(link) for link in range(values.shape[-1])], list(range(1, len(values) + 1)), values, sd)

    @classmethod
    def from_spans(
        cls,
        links: Sequence[str],
        starts: Any,
        ends: Any,
        values: Any,
        sd: Any = None,
        rows: Sequence[int] | None = None,
        source_name: str = "counts",
        clock: Clock = "seconds",
        labels: Mapping[float, Any] | None = None,
    ) -> Self:
        """Counts over spans that may differ and overlap, from one entry for each row of a table.

        A whole period is the shortest span, leaving aside a last one that is cut short. Time is cut at every start and
        end, so that each count covers whole periods, of which some may be short.

        Args:
            links: What each row counts. Rows with the same link and span must have been summed, or else agree.
            starts: When each span starts, in seconds.
            ends: When it ends.
            values: The counts, with NaN for "not measured".
            sd: The standard deviation of each one's error, with NaN where none is stated.
            rows: Each row's number in its file, for messages.
            source_name: The file's name.
            clock: `seconds` from a simulation's time 0, which label periods as 0, 900 (or 1, if there is one); `day`
                for seconds from midnight, as 07:15; or `dated` for seconds since 1970, as 2025-03-04 07:15.
            labels: The file's own labels by start in seconds. They are used if every period has one.
        """
        values = np.asarray(values, float)
        stated = np.full(len(values), np.nan) if sd is None else np.asarray(sd, float)
        numbers = np.arange(1, len(values) + 1) if rows is None else np.asarray(rows)
        starts, ends, given = np.asarray(starts, float), np.asarray(ends, float), ~np.isnan(values)

        def refuse(wrong: Bool[np.ndarray, " row"], message: str) -> None:
            if wrong.any():
                raise error_at(source_name, sorted(set(numbers[wrong].tolist())), message)

        if not len(values):
            raise InputError(f"{source_name}: there are no counts. Give at least one.")
        refuse(~(np.maximum(abs(starts), abs(ends)) < 1e12), "a start or an end is missing or impossible. Give both.")
        starts, ends = (np.rint(times * spans.MICROSECONDS).astype(np.int64) for times in (starts, ends))
        refuse(ends <= starts, "this span does not end after it starts. Correct its start or its end.")
        for name, part in (("count", values), ("sd", stated)):
            refuse((part < 0) | (part > LARGEST_COUNT), f"this {name} is impossible. Give 0 to {LARGEST_COUNT:g}.")
        link_of, ids = pd.factorize(np.asarray(links, object))
        entries = pd.DataFrame({"link": link_of, "start": starts, "end": ends, "count": values, "sd": stated})
        given &= ~entries.duplicated().to_numpy()
        clash = entries.assign(given=given).duplicated(["link", "start", "end", "given"], keep=False).to_numpy()
        refuse(clash & given, f"these rows count the same link and span. Keep one, or give {option('sum_rows', True)}.")

        deciding = given if given.any() else ~given
        unit, stretches = spans.unit_of(starts[deciding], ends[deciding]), spans.covered(starts, ends)
        if (stretches[1] - stretches[0]).sum() / unit > max(spans.MOST_PERIODS, len(values)):
            extremes = np.isin(ends - starts, [unit, (ends - starts).max()])
            refuse(
                extremes, f"these spans make over {spans.MOST_PERIODS:,} periods. Correct them, or sum the shortest."
            )
        begins, finishes = spans.tiled(*stretches, unit)
        first, end = begins.searchsorted(starts), finishes.searchsorted(ends) + 1
        seconds = (begins / spans.MICROSECONDS).tolist()
        named = labels is not None and all(second in labels for second in seconds)
        periods = [labels[second] for second in seconds] if labels and named else spans.labels_of(begins, clock)

        single, several = given & (end - first == 1), given & (end - first > 1)
        grids = np.full((2, len(periods), len(ids)), np.nan)
        grids[:, first[single], link_of[single]] = values[single], stated[single]
        totals = Totals(ids[link_of].tolist(), first, end, values, stated).only(several)
        places: dict[Any, int] = {
            (periods[first[row]], ids[link_of[row]]): int(numbers[row]) for row in np.flatnonzero(single)
        }
        for row in np.flatnonzero(several):
            places[periods[first[row]], ids[link_of[row]], int(end[row] - first[row])] = int(numbers[row])
        timing = Timing(unit / spans.MICROSECONDS, dict(zip(periods, seconds, strict=True)), clock)
        shares = None if (finishes - begins == unit).all() else (finishes - begins) / unit
        source = TimedSource(source_name, places, timing)
        return cls(ids.tolist(), periods, grids[0], None if sd is None else grids[1], source, totals, shares)

    def with_clock(self, seconds: float | None = None, starts: Any = None, clock: Clock = "seconds") -> Self:
        """The same counts, knowing how many `seconds` a period lasts, or when each of `periods` starts, or both.

        `starts` and `clock` are as in `from_spans`. Without `seconds`, a period lasts the shortest step between starts.
        Neither enters a checkpoint's digest.
        """
        when = None if starts is None else dict(zip(self.periods, np.asarray(starts, float).tolist(), strict=True))
        return replace(self, source=TimedSource(self.source.name, self.source.rows, Timing(seconds, when, clock)))

    @property
    def timing(self) -> Timing:
        return self.source.timing if isinstance(self.source, TimedSource) else Timing()

    @property
    def period_minutes(self) -> float | None:
        """The length of a whole period, where it is known."""
        seconds, starts, _ = self.timing
        if seconds is None and starts is not None and len(starts) > 1:
            step = float(np.diff(np.sort(list(starts.values()))).min())
            # Counts a day or more apart are as likely to be one peak hour on each day as whole days.
            seconds = step if 0 < step < 23 * 3600 else None
        return None if seconds is None else round(seconds / 60, 9)

    @property
    def uneven(self) -> bool:
        """Whether some count covers more or less than one whole period."""
        return self.totals is not None or self.shares is not None

    @property
    def lengths(self) -> Float[np.ndarray, " period"]:
        """Each period's length, in whole periods."""
        return np.ones(len(self.periods)) if self.shares is None else self.shares

    @property
    def counted(self) -> Bool[np.ndarray, " link"]:
        """The links with a count of any span."""
        return self.measured.any(axis=0) | np.isin(self.links, [] if self.totals is None else self.totals.links)

    @property
    def measured(self) -> Bool[np.ndarray, "period link"]:
        return ~np.isnan(self.values)

    def on(
        self, links: Sequence[str], values: Float[np.ndarray, "period link"] | None = None
    ) -> Float[np.ndarray, "period chosen"]:
        """The counts of these links, or other `values` shaped like them, with NaN for a link that has none."""
        column_of = {link: column for column, link in enumerate(self.links)}
        padded = np.c_[self.values if values is None else values, np.full(len(self.periods), np.nan)]
        return padded[:, [column_of.get(link, -1) for link in links]]

    def only(self, wanted: Bool[np.ndarray, " link"]) -> Self:
        links = [link for link, keep in zip(self.links, wanted, strict=True) if keep]
        sd = None if self.sd is None else self.sd[:, wanted]
        totals = None if self.totals is None else self.totals.only(np.isin(self.totals.links, links))
        return type(self)(links, self.periods, self.values[:, wanted], sd, self.source, totals, self.shares)

    def errors(self, count_error: Learnable, smallest: float = SMALLEST_BASE) -> CountErrors:
        if count_error != "learn" and (isinstance(count_error, str) or not 0 <= count_error <= 1):
            raise InputError(f"count_error is {count_error}. Give a share from 0 to 1, such as 0.05 for 5%, or learn.")
        stated = np.full(self.values.shape, np.nan) if self.sd is None else self.sd
        relative = self.measured & np.isnan(stated) & (count_error != 0)
        return CountErrors(
            np.where(self.measured, np.nan_to_num(stated), 0), np.where(relative, np.fmax(self.values, smallest), 0)
        )

    def on_routes(
        self, routes: Routes, exact: Bool[np.ndarray, "period link"], count_error: Learnable = 0.0
    ) -> tuple[Bool[np.ndarray, " link"], list[str]]:
        """Which links are both counted and on a route, and warnings about counts that are left out.

        `exact` marks the exact counts of one period. Totals are exact if neither an sd nor `count_error` applies.
        """
        used = routes.passed(self.links)
        stray = (self.values > 0) & ~used
        left_out, refused = stray.any(axis=0), (stray & exact).any(axis=0)
        if (totals := self.totals) is not None:
            links = np.array(totals.links, object)
            is_exact = np.where(np.isnan(totals.sd), count_error == 0, totals.sd == 0)
            left_out = left_out | (np.isin(self.links, links[totals.values > 0]) & ~used)
            refused = refused | (np.isin(self.links, links[(totals.values > 0) & is_exact]) & ~used)
        unknown = {
            link: parts
            for link, wanted in zip(self.links, self.counted & ~used, strict=True)
            if wanted and (parts := routes.vocabulary.unknown(link))
        }
        parts = listing(dict.fromkeys(part for parts in unknown.values() for part in parts))
        why = f" No route has the link or zone {parts}, named in {listing(unknown)}." if unknown else ""
        if refused.any():
            raise self.error(
                stray & exact,
                f"traffic was counted on link {self.names(np.atleast_2d(refused))}, which no route uses.{why} Correct the id, "
                f"add a route through it, or remove the count. With {option('count_error')} it is left out.",
            )
        kept = used & self.counted
        if not kept.any():
            raise InputError(
                f"{self.source.name}: no link of any route has a count.{why} Use the same link ids as the routes."
            )
        left_out = left_out | np.isin(self.links, list(unknown))
        warning = f"No route passes link {self.names(left_out[None])}, so its count was left out.{why}"
        return kept, warning_if(left_out.any(), warning)

    def names(self, where: Bool[np.ndarray, "period link"]) -> str:
        return listing(self.links[column] for column in np.flatnonzero(where.any(axis=0)).tolist())

    def error(self, where: Bool[np.ndarray, "period link"], message: str) -> InputError:
        """An error that names the file and the rows of these counts."""
        return self.source.error(((self.periods[t], self.links[i]) for t, i in np.argwhere(where)), message)
