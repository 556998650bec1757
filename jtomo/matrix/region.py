"""A problem as the models see it: whole-number margins, on the zones and pairs that can hold trips."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jtomo.base.errors import InputError, listing, option
from jtomo.matrix.margins import settle
from jtomo.matrix.mcmc.feasible_tables import Mask, support_of
from jtomo.matrix.point.furness import balance_on_host
from jtomo.matrix.problem import Lengths, MatrixProblem
from jtomo.survey.sample import Grid, Sample

_MOST_STRAY_LENGTHS = 0.05


@dataclass(frozen=True, eq=False)
class Region:
    """Arrays cover the `rows` and `columns` of the problem whose totals are not zero.

    Attributes:
        support: The allowed pairs, less those that the margins force to be empty.
        costs: Zero outside the support, and everywhere if the problem has none.
        survey: The weighted survey on the support, or None if it saw no trip there.
        lengths: The weighted lengths, without the trips of bands that hold no pair.
    """

    problem: MatrixProblem
    rows: Int[np.ndarray, " origin"]
    columns: Int[np.ndarray, " destination"]
    departures: Int[np.ndarray, " origin"]
    arrivals: Int[np.ndarray, " destination"]
    support: Mask
    costs: Grid
    survey: Grid | None
    lengths: Lengths | None
    warnings: list[str]

    @classmethod
    def of(cls, problem: MatrixProblem, balance: str | None = None, survey_weight: float = 1.0) -> Self:
        shape = len(problem.origins), len(problem.destinations)
        costs = np.zeros(shape) if problem.costs is None else problem.costs
        table, mended = settle(problem, np.isfinite(costs), balance)
        rows = np.flatnonzero(table.any(axis=1))
        columns = np.flatnonzero(table.any(axis=0))
        table, costs = table[np.ix_(rows, columns)], costs[np.ix_(rows, columns)]
        support = support_of(table, np.isfinite(costs))
        warnings = [*problem.notes, *mended]
        survey = lengths = None
        if problem.survey is not None:
            warnings += _forbidden_in_survey(problem, problem.survey)
            survey = survey_weight * problem.survey[np.ix_(rows, columns)] * support
            if not survey.any():
                survey = None
                warnings.append("The survey has no trip on a pair that can hold one, so it was left out.")
        if problem.lengths is not None:
            lengths = _usable_lengths(problem.lengths, costs[support], survey_weight, warnings)
        margins = table.sum(axis=1), table.sum(axis=0)
        return cls(problem, rows, columns, *margins, support, np.where(support, costs, 0), survey, lengths, warnings)

    @property
    def total(self) -> float:
        """Whole, unless Furness keeps fractional totals."""
        return self.departures.sum().item()

    @cached_property
    def independent(self) -> Grid:
        """The matrix without any deterrence."""
        return self.balanced(np.zeros(self.support.shape))

    @cached_property
    def sample(self) -> Sample:
        """What the smoothing of the survey needs."""
        same = np.array(self.problem.origins)[self.rows, None] == np.array(self.problem.destinations)[self.columns]
        return Sample(self.support, same, self.survey, None if self.problem.costs is None else self.costs)

    def balanced(self, log_seed: Grid) -> Grid:
        """The Furness fit of exp(log_seed) on the support."""
        margins = self.departures.astype(float), self.arrivals.astype(float)
        return balance_on_host(np.where(self.support, log_seed, -np.inf), *margins)

    def restrict(self, values: Grid) -> Grid:
        return values[np.ix_(self.rows, self.columns)]

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Arrays that end in (origin, destination), with zeros put back for the empty zones."""
        shape = len(self.problem.origins), len(self.problem.destinations)
        if values.shape[-2:] == shape:
            return values
        whole = np.zeros((*values.shape[:-2], *shape), values.dtype)
        whole[..., self.rows[:, None], self.columns] = values
        return whole

    def pair_name(self, cell: int) -> str:
        row, column = divmod(cell, len(self.columns))
        return f"{self.problem.origins[self.rows[row]]} to {self.problem.destinations[self.columns[column]]}"


def _forbidden_in_survey(problem: MatrixProblem, survey: Grid) -> list[str]:
    if problem.costs is None or not (lost := (survey > 0) & np.isinf(problem.costs)).any():
        return []
    pairs = listing((f"{problem.origins[i]} to {problem.destinations[j]}" for i, j in np.argwhere(lost)), 3)
    return [f"Left out {survey[lost].sum():,.6g} surveyed trips of pairs that the costs forbid: {pairs}."]


def _usable_lengths(
    lengths: Lengths, costs: Float[np.ndarray, " pair"], weight: float, warnings: list[str]
) -> Lengths | None:
    pairs = np.bincount(lengths.band_of(costs), minlength=len(lengths.upper) + 1)
    name = lengths.source.name
    stray = (pairs[:-1] == 0) & (lengths.trips > 0)
    if not lengths.trips.any():
        raise InputError(f"{name}: every band has 0 trips. Fill them in, or leave out {option('lengths')}.")
    if stray.any():
        uppers = listing(f"{upper:g}" for upper in lengths.upper[stray])
        cause = f"{lengths.trips[stray].sum():,.6g} trips lie in bands that hold the cost of no possible pair"
        if lengths.trips[stray].sum() > _MOST_STRAY_LENGTHS * lengths.trips.sum():
            raise lengths.source.error(
                lengths.upper[stray].tolist(),
                f"{cause} (upper {uppers}). The costs run from {costs.min():g} to {costs.max():g}. "
                "Use the same unit for both, or merge these bands with their neighbours.",
            )
        warnings.append(f"{name}: {cause} (upper {uppers}), and were left out.")
    if np.count_nonzero(pairs[:-1]) < 2:
        warnings.append(f"{name}: only one band holds any pair, which says nothing of lengths. It was left out.")
        return None
    if pairs[-1]:
        warnings.append(
            f"{name}: the bands end at {lengths.upper[-1]:g} and the costs at {costs.max():g}. Longer trips are taken "
            "as not surveyed. If none was seen, add a last band with 0 trips."
        )
    return Lengths(lengths.upper, weight * lengths.trips * ~stray, lengths.source)
