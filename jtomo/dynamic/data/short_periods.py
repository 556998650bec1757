"""The series has even steps, so a count of part of a period stands for the whole of it, with a sampling error."""

from dataclasses import replace

import numpy as np

from jtomo.base.counts import SMALLEST_BASE, Learnable
from jtomo.base.errors import listing
from jtomo.dynamic.problem import DynamicProblem

_USUAL_ERROR = 0.05


def in_whole_periods(problem: DynamicProblem, count_error: Learnable) -> DynamicProblem:
    """A count y of a share s of its periods becomes y / s. Given their flow, y is binomial, with variance y (1 − s)."""
    counts = problem.counts
    if counts.shares is None:
        return problem
    counts.errors(count_error)
    relative = _USUAL_ERROR if count_error == "learn" else count_error

    def scaled(values: np.ndarray, sd: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = np.where(np.isnan(sd), relative * np.maximum(values, SMALLEST_BASE), sd)
        return values / share, np.where(share < 1, np.sqrt(own**2 + np.maximum(values, 1) * (1 - share)) / share, sd)

    stated = np.full(counts.values.shape, np.nan) if counts.sd is None else counts.sd
    values, sd = scaled(counts.values, stated, counts.shares[:, None])
    if (totals := counts.totals) is not None:
        share = totals.cover(len(counts.periods)) @ counts.shares / (totals.end - totals.first)
        whole, error = scaled(totals.values, totals.sd, share)
        totals = replace(totals, values=whole, sd=error)
    short = listing(counts.periods[period] for period in np.flatnonzero(counts.shares < 1).tolist())
    note = (
        f"Period {short} was counted only in part. Its counts were scaled up to a whole period, with a sampling error."
    )
    return replace(
        problem, counts=replace(counts, values=values, sd=sd, totals=totals, shares=None), notes=[*problem.notes, note]
    )
