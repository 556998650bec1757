"""The data of the trip-matrix job."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from jtomo.base.arrays import check_same_order
from jtomo.base.errors import InputError, option
from jtomo.base.pytree import register
from jtomo.base.source import Source
from jtomo.matrix.lines.line import Line


@dataclass(frozen=True, eq=False)
class Lengths:
    """Surveyed trips by cost band (previous upper, upper]. The first band has no lower end."""

    upper: Float[np.ndarray, " band"]
    trips: Float[np.ndarray, " band"]
    source: Source = field(default_factory=lambda: Source("lengths"))

    def __post_init__(self) -> None:
        if self.upper.ndim != 1 or self.upper.shape != self.trips.shape or not (np.diff(self.upper) > 0).all():
            raise InputError("Trip lengths need upper costs that increase, and a number of trips for each.")
        _check_amounts("trip lengths", self.trips)

    def band_of(self, costs: Float[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """Each cost's band, or the number of bands for a cost beyond the last."""
        return np.searchsorted(self.upper, costs, side="left")


@dataclass(frozen=True, eq=False)
class MatrixProblem:
    """The margins of an unknown trip matrix, and whatever is known of its structure.

    An infinite cost forbids a pair, and a total of NaN is unknown. `lines` holds the counts of transit lines, whose
    stops are then the zones. `notes` are warnings from reading the data,
    which every result repeats. `source` says where the totals and the costs were read.
    It is a pytree whose leaves are the arrays.
    """

    origins: Sequence[str]
    destinations: Sequence[str]
    departures: Float[np.ndarray, " origin"]
    arrivals: Float[np.ndarray, " destination"]
    costs: Float[np.ndarray, "origin destination"] | None = None
    survey: Float[np.ndarray, "origin destination"] | None = None
    lengths: Lengths | None = None
    notes: Sequence[str] = ()
    source: tuple[Source, Source] = (Source("totals"), Source("costs"))
    lines: tuple[Line, ...] | None = None

    def __post_init__(self) -> None:
        shape = len(self.origins), len(self.destinations)
        expected = {"departures": shape[:1], "arrivals": shape[1:], "costs": shape, "survey": shape}
        for name, wanted in expected.items():
            values = getattr(self, name)
            if values is not None and values.shape != wanted:
                raise InputError(f"The {name} have the shape {values.shape}. These zones need {wanted}.")
            if values is not None and name != "costs":
                _check_amounts(name, values if name == "survey" else values[~np.isnan(values)])
        if self.costs is not None and not (self.costs > -np.inf).all():
            raise InputError("A cost is NaN or minus infinity. Give infinity for a pair that is forbidden.")
        if self.lengths is not None and self.costs is None and self.lines is None:
            raise InputError(
                f"{self.lengths.source.name}: trip lengths need the cost of each pair. Give {option('costs')}."
            )

    @classmethod
    def from_arrays(
        cls, departures: Any, arrivals: Any, costs: Any = None, survey: Any = None, lengths: Any = None
    ) -> Self:
        """A problem with zones numbered from 0. It may be rectangular.

        Args:
            departures: The row totals, shaped (origin).
            arrivals: The column totals, shaped (destination).
            costs: Shaped (origin, destination). Infinity forbids a pair.
            survey: Trips that were seen, shaped (origin, destination).
            lengths: A pair (upper, trips), each shaped (band).

        Returns:
            The problem, checked.
        """
        check_same_order(departures, arrivals, costs, survey)
        margins = [np.atleast_1d(np.asarray(totals, float)) for totals in (departures, arrivals)]
        origins, destinations = ([str(zone) for zone in range(len(totals))] for totals in margins)
        costs, survey = (None if table is None else np.asarray(table, float) for table in (costs, survey))
        bands = None if lengths is None else Lengths(np.asarray(lengths[0], float), np.asarray(lengths[1], float))
        return cls(origins, destinations, margins[0], margins[1], costs, survey, bands)


register(Lengths, leaves=("upper", "trips"))
register(MatrixProblem, leaves=("departures", "arrivals", "costs", "survey", "lengths"))


def _check_amounts(name: str, values: Float[np.ndarray, "..."]) -> None:
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"A number in the {name} is negative or not finite. Give numbers from 0 up.")
