"""The data of the travel-time job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.base.arrays import check_same_order
from jtomo.base.errors import InputError
from jtomo.base.pytree import register
from jtomo.base.routes import Routes
from jtomo.base.source import error_at

LONGEST = 1e12
_BY_TRIP = "durations", "route_of", "pair_of", "rows", "hours", "vehicles"


@dataclass(frozen=True, eq=False)
class TimeProblem:
    """Trips, each lasting the sum of independent link times along one of its pair's routes.

    It is a pytree whose leaves are the arrays by trip.

    Attributes:
        routes: The candidate routes.
        durations: How long each trip took.
        route_of: Each trip's position in `routes`, or -1 if its route is unknown.
        pair_of: Each trip's row in `routes.pairs`.
        rows: Each trip's row in `source`, by which results and messages name it.
        hours: The hour of the day at which each trip began, from 0 to 24, if known.
        skipped: How many invalid rows were left out.
        notes: Warnings from reading the data, which every result repeats.
        vehicles: How many vehicles each duration is the mean of, if not one.
        resolution: The step to which entry and exit stamps were rounded, where it is coarse.
        matching: For trips matched from sightings, how many were read and set aside.
    """

    routes: Routes
    durations: Float[np.ndarray, " trip"]
    route_of: Int[np.ndarray, " trip"]
    pair_of: Int[np.ndarray, " trip"]
    rows: Int[np.ndarray, " trip"]
    hours: Float[np.ndarray, " trip"] | None = None
    source: str = "trips"
    skipped: int = 0
    notes: Sequence[str] = ()
    vehicles: Float[np.ndarray, " trip"] | None = None
    resolution: float | None = None
    matching: Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        columns = self._by_trip().values()
        if any(np.shape(column) != (self.durations.size,) for column in columns):
            raise InputError("Trips need one duration, one route and one pair each, in arrays of one length.")
        self.refuse(~((self.durations >= 0) & (self.durations <= LONGEST)), f"give a duration of 0 to {LONGEST:g}.")
        self.refuse((self.route_of < -1) | (self.route_of >= len(self.routes)), "no such route. Give -1 if unknown.")
        self.refuse(
            (self.pair_of < 0) | (self.pair_of >= len(self.routes.pairs)),
            "no such pair. A trip whose route is unknown needs its row in `routes.pairs`.",
        )
        self.refuse(
            (self.route_of >= 0) & (self.routes.pair_of[self.route_of] != self.pair_of),
            "the route does not join the trip's ends. Correct the route or the pair.",
        )
        if self.vehicles is not None:
            self.refuse(~((self.vehicles >= 1) & np.isfinite(self.vehicles)), "give a number of vehicles from 1 up.")
            self.refuse((self.vehicles > 1) & (self.certain_route < 0), "an average needs its route. Name it.")

    def __len__(self) -> int:
        return len(self.durations)

    @classmethod
    def from_arrays(
        cls, routes: Routes | Any, durations: Any, route_of: Any, pair_of: Any = None, hours: Any = None
    ) -> Self:
        """A problem from arrays.

        Args:
            routes: `Routes`, or a (link, route) incidence matrix whose routes each join a pair of their own.
            durations: Shaped (trip).
            route_of: Each trip's position in `routes`, or -1 if unknown.
            pair_of: Each trip's row in `routes.pairs`. Needed only if some routes are unknown.
            hours: The hour of the day at which each trip began.

        Returns:
            The problem, checked.
        """
        check_same_order(durations, route_of, pair_of, hours)
        routes = routes if isinstance(routes, Routes) else Routes.from_incidence(routes)
        durations, route_of = np.asarray(durations, float), np.asarray(route_of, np.int64)
        if pair_of is None:
            pair_of = np.where(route_of < 0, -1, routes.pair_of.take(route_of, mode="clip"))
        hours = None if hours is None else np.asarray(hours, float) % 24
        return cls(routes, durations, route_of, np.asarray(pair_of, np.int64), np.arange(durations.size), hours)

    def refuse(self, where: Bool[np.ndarray, " trip"], message: str) -> None:
        if where.any():
            raise error_at(self.source, self.rows[where].tolist(), message)

    def only(self, wanted: Bool[np.ndarray, " trip"]) -> Self:
        return replace(self, **{name: column[wanted] for name, column in self._by_trip().items()})

    def _by_trip(self) -> dict[str, Any]:
        return {name: column for name in _BY_TRIP if (column := getattr(self, name)) is not None}

    @property
    def rounding_variance(self) -> float:
        """What rounding adds to a duration's variance: a twelfth of the squared step for each of two stamps."""
        return (self.resolution or 0) ** 2 / 6

    @cached_property
    def crossings(self) -> sparse.csr_array:
        """How often each route (row) crosses each link: the Δ of appendix A."""
        return sparse.csr_array(self.routes.incidence().T.astype(float))

    @cached_property
    def candidates(self) -> Int[np.ndarray, "pair candidate"]:
        """The routes of each pair, padded with -1."""
        order = np.argsort(self.routes.pair_of, kind="stable")
        pairs = self.routes.pair_of[order]
        places = np.arange(len(order)) - np.searchsorted(pairs, pairs)
        candidates = np.full((pairs[-1] + 1, places.max() + 1), -1)
        candidates[pairs, places] = order
        return candidates

    @cached_property
    def certain_route(self) -> Int[np.ndarray, " trip"]:
        """As `route_of`, but a trip whose pair has one route must have taken it."""
        only_route = np.where((self.candidates >= 0).sum(axis=1) == 1, self.candidates[:, 0], -1)
        return np.where(self.route_of >= 0, self.route_of, only_route[self.pair_of])

    @cached_property
    def known_trips(self) -> Int[np.ndarray, " route"]:
        """How many trips certainly took each route."""
        return np.bincount(self.certain_route + 1, minlength=len(self.routes) + 1)[1:]

    @cached_property
    def open_trips(self) -> Int[np.ndarray, " route"]:
        """How many other trips may have taken each route."""
        return np.bincount(self.pair_of[self.certain_route < 0], minlength=len(self.candidates))[self.routes.pair_of]


register(TimeProblem, leaves=_BY_TRIP)
