"""Counts with their faults left out and their biases divided out, and what the biases' uncertainty adds to the flows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jtomo.base.detectors import Faults, detector_table, screen, suspect_warnings
from jtomo.base.tables import Estimates
from jtomo.dynamic.data.bias import Bias, error_base, fit_bias, shared_error
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.state_space.moments import Moments

# A count is reported as an outlier once its error's variance has grown by this factor.
_OUTLYING = 10.0
_MOST_VALUES = 2**25
# The number of the host's random stream for the biases.
BIAS_PURPOSE = 3


@dataclass(frozen=True, eq=False)
class Detectors:
    """The series as it was `read` and as it is `fitted`. `faults` are those that were left out, by the links in use."""

    read: Series
    fitted: Series
    faults: Faults
    bias: Bias | None = None

    @classmethod
    def trusted(cls, series: Series) -> Self:
        return cls(series, series, Faults(*np.zeros((2, *series.counts.shape), bool)))

    @classmethod
    def of(cls, series: Series, learn: bool) -> Self:
        given, links, timeline = series.problem.counts, series.links, series.timeline
        given = given.only(np.isin(given.links, links))
        found = screen(given)
        marked = (timeline.spread(given.on(links, 1.0 * kind)) == 1 for kind in found)
        faults = Faults(*(np.pad(kind, ((0, 0), (0, len(series.total_links)))) & ~series.exact for kind in marked))
        rows, columns = timeline.slots.searchsorted(timeline.calendar.slots), pd.Index(links).get_indexer(given.links)
        fitted = replace(
            series,
            counts=np.where(faults.any, np.nan, series.counts),
            error_base=np.where(faults.any, 0, series.error_base),
            warnings=series.warnings + suspect_warnings(given, found, faults.any[np.ix_(rows, columns)]),
        )
        if not (learn and fitted.error_base.any()):
            return cls(series, fitted, faults)
        bias = fit_bias(fitted)
        counts = np.where(fitted.error_base > 0, fitted.counts * np.exp(-bias.log), fitted.counts)
        fitted = replace(fitted, counts=counts, error_base=error_base(fitted, counts) * bias.noisiness)
        return cls(series, fitted, faults, bias)

    def widen(self, moments: Moments, count_error: float, generator: np.random.Generator) -> Moments:
        """The moments, with the uncertainty of the biases and of the shared error."""
        if self.bias is None:
            return moments
        lasting, passing = self.shifts(self.bias, moments.mean, count_error, generator)
        return moments.widened(np.c_[lasting, passing.ravel()])

    def scatter(
        self, draws: Float[np.ndarray, "chain draw period route"], count_error: float, generator: np.random.Generator
    ) -> Float[np.ndarray, "chain draw period route"]:
        """The draws, each with its own draw of the biases and of the shared error."""
        if self.bias is None:
            return draws
        lasting, passing = self.shifts(self.bias, draws.mean(axis=(0, 1)), count_error, generator)
        biases = generator.normal(size=(*draws.shape[:2], lasting.shape[1])) @ lasting.T
        return draws + biases.reshape(draws.shape) + generator.normal(size=(*draws.shape[:3], 1)) * passing

    def shifts(
        self, bias: Bias, flows: Float[np.ndarray, "period route"], count_error: float, generator: np.random.Generator
    ) -> tuple[Float[np.ndarray, "cell source"], Float[np.ndarray, "period route"]]:
        """S such that the biases give the flows a covariance of S Sᵀ, and the effect of one sd of the shared error.

        A change in the corrected counts is shared among the routes in proportion to their `flows`. A flow that no
        count reaches follows its route's mean relative change, as the profile does.
        """
        series, links = self.fitted, len(bias.log)
        sizes, axes = np.linalg.eigh(bias.covariance)
        root = axes * np.sqrt(np.maximum(sizes, 0))
        if (most := max(_MOST_VALUES // flows.size, 32)) < links:
            root = root @ generator.choice([-1, 1], (links, most)) / np.sqrt(most)
        root = np.c_[root, np.ones(links)]
        rows = np.flatnonzero(series.measured)
        known, rest = series.known_part(series.crossings[rows])
        cells = np.maximum(flows, 0.1 * series.least_flow).ravel()
        modelled = known + rest @ cells
        # A bias lasts, so it is not averaged away like the errors, which only settle how conflicts are shared.
        errors = (count_error * series.error_base.flat[rows]) ** 2 + series.fixed_sd.flat[rows] ** 2
        slack = 1e-4 * modelled * errors / errors.max() + 1e-9 * (modelled + series.least_flow)
        cross = sparse.diags_array(cells) @ rest.T
        changes = (modelled * (series.error_base.flat[rows] > 0))[:, None] * root[rows % links]
        shifts = cross @ splu(sparse.csc_array(rest @ cross + sparse.diags_array(slack))).solve(changes)
        shifts, cells = shifts.reshape(*flows.shape, -1), cells.reshape(flows.shape)
        reached = (rest.sum(axis=0) > 0).reshape(flows.shape)
        relative = shifts.sum(axis=0) / np.maximum((cells * reached).sum(axis=0), 1e-300)[:, None]
        shifts += (cells * ~reached * ~series.surveyed)[..., None] * relative
        return shifts[..., :-1].reshape(flows.size, -1), shifts[..., -1] * shared_error(series)[:, None]

    def tables(self, inflation: Float[np.ndarray, "period link"], level: float) -> dict[str, pd.DataFrame]:
        """The table `detectors`, if biases were learned or counts discounted."""
        if self.bias is None and not self.faults.any.any():
            return {}
        given, links, timeline = self.read.problem.counts, self.read.links, self.read.timeline
        given = given.only(np.isin(given.links, links) & given.measured.any(axis=0))
        columns = pd.Index(links).get_indexer(given.links)
        places = np.ix_(timeline.slots.searchsorted(timeline.calendar.slots), columns)
        bias = Estimates(1, 0, 1, 1)
        if self.bias is not None:
            bias = Estimates(*(column[columns] for column in self.bias.estimates(level)))
        faults = Faults(*(kind[places] for kind in self.faults))
        return {"detectors": detector_table(given, bias, faults, inflation[places] > _OUTLYING)}
