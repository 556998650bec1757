"""Detectors as they are: with outages, a steady bias each, and errors that have heavy tails.

An error that is Student's t is a normal one with a variance of its own, which EM updates (Lange, Little and Taylor, 1989).
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.base.counts import Counts, Learnable
from jtomo.base.detectors import Faults, detector_table, screen, suspect_warnings
from jtomo.base.tables import from_normal
from jtomo.flows.likelihood.linearised import Linearised
from jtomo.flows.model import FlowModel

DEGREES_OF_FREEDOM = 4
# A count whose sd has been widened this much is reported as discounted. Its error is about four usual ones.
OUTLIER_WIDENING = 2.0


class Screened(NamedTuple):
    """All the counts, their outages and stuck values, and the counts without those of them that are not exact."""

    counts: Counts
    faults: Faults
    kept: Counts
    warnings: list[str]

    @classmethod
    def of(cls, counts: Counts, count_error: Learnable, discounts: bool = True) -> Self:
        faults = screen(counts)
        discounted = faults.any & ~counts.errors(count_error).exact & discounts
        kept = replace(counts, values=np.where(discounted, np.nan, counts.values)) if discounted.any() else counts
        return cls(counts, faults, kept, suspect_warnings(counts, faults, discounted))

    def table(
        self, fitted: Counts, biases: np.ndarray, sd: np.ndarray, outliers: np.ndarray, level: float
    ) -> pd.DataFrame:
        """The table `detectors`, from each fitted link's mean error in vehicles and its sd."""
        reading = np.nanmean(fitted.values, axis=0)
        flow = np.maximum(reading - biases, 1e-9)
        spread = np.maximum(reading, 1) * sd / np.maximum(flow, 1) ** 2
        each = (
            np.broadcast_to(part, fitted.values.shape)
            for part in (np.where(reading + biases**2 > 0, reading / flow, 1), spread)
        )
        bias, spread = (fitted.on(self.counts.links, part)[0] for part in each)
        marked = fitted.on(self.counts.links, 1.0 * outliers) > 0
        return detector_table(self.counts, from_normal(bias, spread, level, 0), self.faults, marked)


def student_variance(squared: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The factor on an error's variance, given its expected square in units of the usual variance."""
    return (DEGREES_OF_FREEDOM + squared) / (DEGREES_OF_FREEDOM + 1)


def reweighted_for_outliers(
    given: FlowModel, around: Linearised, whitened: Float[np.ndarray, "period link"]
) -> tuple[FlowModel, float]:
    """The model with each error's and each bias's sd after one EM step, and the largest change in their logarithms."""
    model, scales = around.model, around.scales
    error, variance = _errors(around, whitened)
    usual = scales.count_error * given.error_base
    widening = np.where(usual > 0, student_variance((error**2 + variance) / np.maximum(usual, 1e-150) ** 2) ** 0.5, 1)
    moved = np.abs(np.log(widening / model.widening)).max()
    updated = replace(given, error_base=given.error_base * widening, widening=widening)
    if given.bias_base is not None and model.bias_base is not None:
        bias, variance = _biases(around, whitened)
        usual = np.maximum(scales.bias_sd * given.bias_base, 1e-150)
        base = given.bias_base * student_variance((bias**2 + variance) / usual**2) ** 0.5
        moved = max(moved, np.max(np.abs(base - model.bias_base) / np.maximum(base, 1e-150)))
        updated = replace(updated, bias_base=base)
    return updated.sharing_cache_of(given), float(moved)


def detectors(around: Linearised, whitened: np.ndarray, screened: Screened, level: float) -> pd.DataFrame:
    """With one period a bias cannot be told from a passing error, and the whole error is reported as the bias."""
    model = around.model
    bias, variance = _biases(around, whitened) if model.periods > 1 else (part[0] for part in _errors(around, whitened))
    outliers = np.broadcast_to(np.asarray(model.widening) > OUTLIER_WIDENING, whitened.shape)
    return screened.table(model.counts, bias, np.sqrt(variance), outliers, level)


def _errors(around: Linearised, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance of each count's passing error."""
    before = around.model.sd(around.scales.count_error) ** 2
    return before * whitened, np.maximum(before - before**2 * around.marginal_precisions, 0)


def _biases(around: Linearised, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before = around.bias_variance
    return before * whitened.sum(axis=0), np.maximum(before - before**2 * around.pooled_precision.diagonal(), 0)
