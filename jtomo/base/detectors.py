"""Faults that show in the counts alone, and the table `detectors`."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.base.counts import Counts
from jtomo.base.errors import counted, listing, option
from jtomo.base.tables import Estimates

# About the share of sound data sets in which chance alone gives a finding.
_FALSE_ALARMS = 1e-3
# A flow strays from what the other detectors imply by at least this share.
_LEAST_SCATTER = 0.1
# Where detectors with this share of the other traffic also read 0, the network was closed.
_CLOSED = 0.75
_ALIKE, _MOST_WARNINGS = 20, 10


class Faults(NamedTuple):
    """The readings that are zeros in spite of traffic, and those that repeat one value."""

    outage: Bool[np.ndarray, "period link"]
    stuck: Bool[np.ndarray, "period link"]

    @property
    def any(self) -> Bool[np.ndarray, "period link"]:
        return self.outage | self.stuck


def screen(counts: Counts) -> Faults:
    """Find the runs of one value that chance cannot explain. Periods may be consecutive, or repeats such as days.

    Zeros are an outage if the detector's own level, times the traffic at the others, makes them too unlikely. They are
    not if they come at the same time every day. Another value is stuck if it stays while the other detectors change.
    """
    values = counts.values / _unit(counts.values)
    faults = Faults(np.zeros(values.shape, bool), np.zeros(values.shape, bool))
    if len(values) < 2:
        return faults
    threshold = np.log(max(counts.measured.sum(), 1) / _FALSE_ALARMS)
    activity = _activity(values)
    steps = np.diff(pd.DataFrame(values).ffill().to_numpy(), axis=0, prepend=np.nan)
    compared, changed = counts.measured & ~np.isnan(steps), np.abs(steps) > 0
    all_compared, all_changed = compared.sum(axis=1), changed.sum(axis=1)
    clock = _times_of_day(counts.periods)
    for link in np.flatnonzero((values > 0).any(axis=0)):
        seen = np.flatnonzero(counts.measured[:, link])
        own = values[seen, link]
        traffic = np.where(_zero_daily(own, clock[seen]), 0, activity[seen, link])
        for run, surprise in _zero_runs(own, traffic):
            faults.outage[seen[run], link] = surprise > threshold
        for run, surprise in _repeats(own):
            later = seen[run][1:]
            others = (all_compared[later] - 1).sum()
            lively = all_changed[later].sum() > others / 4 if others else np.ptp(own) > 0
            faults.stuck[seen[run], link] = lively and surprise > threshold
    return faults


def _unit(values: Float[np.ndarray, "period link"]) -> float:
    """One vehicle, which is more than 1 where counts were scaled to hourly rates."""
    distinct = np.unique(values[values > 0])
    return float(np.gcd.reduce(distinct.astype(np.int64))) if len(distinct) > 7 and not (distinct % 1).any() else 1.0


def _activity(values: Float[np.ndarray, "period link"]) -> Float[np.ndarray, "period link"]:
    """The traffic at all the other detectors, over its usual level."""
    measured, read = ~np.isnan(values), np.nan_to_num(values)
    levels = measured * read.sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
    now, usual, silent = (part.sum(axis=1, keepdims=True) - part for part in (read, levels, levels * (read == 0)))
    return np.divide(now, usual, out=np.zeros(values.shape), where=silent < _CLOSED * usual)


def _times_of_day(periods: Sequence[Any]) -> np.ndarray:
    """A code for each time of day, or −1 where the periods are not parts of days."""
    found = [re.search(r"\d\d?:\d\d", str(period)) for period in periods]
    codes, times = pd.factorize(np.array([match and match.group() for match in found], object))
    return codes if len(times) > 1 else np.full(len(periods), -1)


def _zero_daily(own: Float[np.ndarray, " period"], clock: np.ndarray) -> Bool[np.ndarray, " period"]:
    days, busy = np.bincount(clock + 1), np.bincount(clock + 1, own > 0)
    return (clock >= 0) & ((days > 1) & (busy <= days / 3))[clock + 1]


def _runs(values: np.ndarray, wanted: Bool[np.ndarray, " period"], shortest: int = 1) -> list[slice]:
    """The runs of one value that begin where `wanted`."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    ends = np.r_[starts[1:], len(values)]
    kept = wanted[starts] & (ends - starts >= shortest)
    return [slice(start, end) for start, end in zip(starts[kept].tolist(), ends[kept].tolist(), strict=True)]


def _zero_runs(own: Float[np.ndarray, " period"], traffic: Float[np.ndarray, " period"]) -> Iterator[tuple[slice, Any]]:
    """Each run of zeros, and minus the log of its negative binomial probability."""
    working = (own > 0) & (traffic > 0)
    if not working.any() or own.all():
        return
    # A reading that is known to be positive overstates its mean by up to one vehicle.
    beyond_one = np.maximum(own - 1, 0)
    rate = beyond_one[working].sum() / traffic[working].sum()
    misses = np.abs(np.log((beyond_one[working] + 1) / (rate * traffic[working] + 1)))
    usual_scatter, busyness = max(np.quantile(misses, 0.68), _LEAST_SCATTER), np.log(traffic[working])
    for run in _runs(own, own == 0):
        # A flow that fades to zero has low readings on either side.
        beside = np.r_[max(run.start - 3, 0) : run.start, run.stop : min(run.stop + 3, len(own))]
        local = beyond_one[beside].sum() / max(traffic[beside].sum(), 1e-12)
        expected = min(rate, local) * traffic[run].sum()
        if expected < 1:
            continue
        # Links keep in step far less well at dusk and dawn, so the periods that are as busy have a say.
        alike = np.argsort(np.abs(busyness - np.log(traffic[run].mean())))[:_ALIKE]
        scatter = max(usual_scatter, np.quantile(misses[alike], 0.68))
        # Periods in a row are not independent, so n of them count as √n.
        shape = np.sqrt(run.stop - run.start) / scatter**2
        yield run, shape * np.log1p(expected / shape)


def _repeats(own: Float[np.ndarray, " period"]) -> Iterator[tuple[slice, Any]]:
    """Each run of a positive value, and minus the log of its probability."""
    ties = ((own[1:] == own[:-1]) & (own[1:] > 0)).sum()
    for run in _runs(own, own > 0, shortest=3):
        repeats = run.stop - run.start - 1
        poisson = min(1 / np.sqrt(2 * np.pi * own[run.start]), 1)
        habit = (ties - repeats) / max((own > 0).sum() - 1 - repeats, 1)
        yield run, -repeats * np.log(max(poisson, habit))


def suspect_warnings(counts: Counts, faults: Faults, discounted: Bool[np.ndarray, "period link"]) -> list[str]:
    """A warning for each link and kind of fault, which says whether its readings were `discounted` or left."""
    warnings, links = [], np.flatnonzero(faults.any.any(axis=0))
    kinds = (
        (faults.outage, "reads 0", "while the other detectors show traffic, which looks like an outage"),
        (faults.stuck, "repeats one value", "for longer than chance explains, so it looks stuck"),
    )
    fates = (
        (discounted, "These counts were discounted."),
        (
            ~discounted,
            "These counts are declared exact, so they were left as they are. To discount them, leave them empty, or "
            f"give {option('count_error', 'learn')} and no sd of 0.",
        ),
    )
    for link in links[:_MOST_WARNINGS]:
        for found, symptom, reason in kinds:
            for treated, fate in fates:
                if (where := found[:, link] & treated[:, link]).any():
                    spans = listing(_span(counts.periods[run]) for run in _runs(where, where))
                    periods = counted(int(where.sum()), "period")
                    warnings.append(f"Link {counts.links[link]} {symptom} in {periods} ({spans}) {reason}. {fate}")
    if rest := [counts.links[link] for link in links[_MOST_WARNINGS:]]:
        warnings.append(f"There are also suspect zeros or stuck values on link {listing(rest, 30)}.")
    return warnings


def _span(periods: Sequence[Any]) -> str:
    return f"{periods[0]} to {periods[-1]}" if len(periods) > 1 else str(periods[0])


def detector_table(
    counts: Counts, bias: Estimates, faults: Faults, outliers: Bool[np.ndarray, "period link"]
) -> pd.DataFrame:
    """The table `detectors`, with a row for each of the counts' links.

    Args:
        counts: The readings.
        bias: Each link's reading over its true flow.
        faults: The faults that were discounted.
        outliers: Other readings that the fit gave little weight.

    Returns:
        `link, bias, sd, lower, upper`, then how many periods were `discounted`, those `periods` with semicolons
        between them, and the `cause`: any of outage, stuck and outlier.
    """
    causes = {"outage": faults.outage, "stuck": faults.stuck, "outlier": outliers & ~faults.any}
    discounted, labels = faults.any | outliers, np.array([str(period) for period in counts.periods], object)
    links = range(len(counts.links))
    values = (np.broadcast_to(np.asarray(column, float), len(links)) for column in bias)
    return pd.DataFrame(
        {
            "link": list(counts.links),
            **dict(zip(("bias", "sd", "lower", "upper"), values, strict=True)),
            "discounted": discounted.sum(axis=0),
            "periods": [";".join(labels[discounted[:, link]]) for link in links],
            "cause": [";".join(name for name, found in causes.items() if found[:, link].any()) for link in links],
        }
    )
