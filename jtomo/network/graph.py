"""A road network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayCurves:
    """How each directed link slows with its flow: time = free-flow time × (1 + b × (flow / capacity)^power).

    This is the curve of the Bureau of Public Roads (1964). One number may stand for every link.

    Attributes:
        capacities: In vehicles for each `minutes`. It plays no part where `b` or `power` is 0.
        b: The share by which the time has risen at capacity. 0 is a link of constant time.
        power: How sharply it rises.
        lengths: For pricing distance, in the file's unit. None if the file has none.
        tolls: For pricing tolls, likewise.
        minutes: The length of period for which the capacities hold. None is the demand's own period, whatever it is.
        distance_weight: The time that a unit of length is worth, where the file says.
        toll_weight: The time that a unit of toll is worth, where the file says.
        time_scale: What `Network.times` are multiplied by, to be in `time_unit`.
        time_unit: Such as `minutes`. None if the file does not say.
        assumed: A sentence for each default that stands in for what the file lacks.
        guessed: Whether the file has nothing to take capacities from, so that all of them are defaults.
        fault: What is wrong with the file's delay fields, by row. Only an assignment refuses them.
    """

    capacities: Float[np.ndarray, " link"] | float
    b: Float[np.ndarray, " link"] | float = 0.15
    power: Float[np.ndarray, " link"] | float = 4.0
    lengths: Float[np.ndarray, " link"] | None = None
    tolls: Float[np.ndarray, " link"] | None = None
    minutes: float | None = 60.0
    distance_weight: float = 0.0
    toll_weight: float = 0.0
    time_scale: float = 1.0
    time_unit: str | None = None
    assumed: Sequence[str] = ()
    guessed: bool = False
    fault: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """One entry for each direction of travel, so a two-way link's id appears twice.

    Attributes:
        links: The id of each directed link.
        tails: The node that it leaves.
        heads: The node that it enters.
        times: Its free-flow time, in any one unit.
        zones: The nodes of each zone. Without zones, trips start and end on links, as in SUMO.
        link_zones: In place of `zones`, each zone by the numbers of the links that its trips start on, and of those they end on.
        closed: Nodes that a route may start or end at, but not pass through.
        turns: The pairs of link numbers that may follow each other. By default, all at a node but the U-turn.
        shapes: The points along each link, by id, where the network has coordinates.
        crs: The coordinates' reference system, if the file names it.
        notes: Warnings from reading the network.
        delays: How times rise with flow, which an assignment needs.
    """

    links: Sequence[str]
    tails: Sequence[str]
    heads: Sequence[str]
    times: Float[np.ndarray, " link"]
    zones: Mapping[str, Sequence[str]] = field(default_factory=dict)
    closed: frozenset[str] = frozenset()
    turns: Int[np.ndarray, "turn 2"] | None = None
    shapes: Mapping[str, Float[np.ndarray, "point 2"]] = field(default_factory=dict)
    crs: str | None = None
    notes: Sequence[str] = ()
    delays: DelayCurves | None = None
    link_zones: Mapping[str, tuple[Sequence[int], Sequence[int]]] | None = None

    @cached_property
    def nodes(self) -> tuple[Int[np.ndarray, " link"], Int[np.ndarray, " link"]]:
        """A number for each link's tail, and for its head."""
        tails, heads = np.split(pd.factorize(np.array([*self.tails, *self.heads], object))[0], 2)
        return tails, heads

    @cached_property
    def allowed_turns(self) -> Int[np.ndarray, "turn 2"]:
        if self.turns is not None:
            return self.turns
        links = pd.DataFrame({"link": np.arange(len(self.links)), "tail": self.nodes[0], "head": self.nodes[1]})
        passable = links[[head not in self.closed for head in self.heads]]
        turns = passable.merge(links, left_on="head", right_on="tail", suffixes=("", "_next"))
        return turns.loc[turns["head_next"] != turns["tail"], ["link", "link_next"]].to_numpy()

    @cached_property
    def zone_links(self) -> dict[str, tuple[list[int], list[int]]]:
        """For each zone, the numbers of the links on which its trips may start, and of those on which they may end."""
        if not self.zones:
            zones = {zone: (list(starts), list(ends)) for zone, (starts, ends) in (self.link_zones or {}).items()}
            return zones | {link: ([number], [number]) for number, link in enumerate(self.links) if link not in zones}
        leaving, entering = (
            pd.Series(range(len(ends))).groupby(np.array(ends, object)).indices for ends in (self.tails, self.heads)
        )
        return {
            zone: (
                [link for node in nodes for link in leaving.get(node, ())],
                [link for node in nodes for link in entering.get(node, ())],
            )
            for zone, nodes in self.zones.items()
        }

    def summing(self, ids: Sequence[str]) -> sparse.csr_array:
        """These ids by the directed links: the matrix that adds up the directions of each."""
        rows = pd.Index(list(ids), dtype=object).get_indexer(list(self.links))
        columns = np.flatnonzero(rows >= 0)
        return sparse.csr_array((np.ones(len(columns)), (rows[columns], columns)), (len(ids), len(rows)))

    def all_pairs(self) -> tuple[list[str], list[str]]:
        """The origins and destinations to join where no demand is given: the zones, or else the links at the fringe."""
        if zones := self.zones or self.link_zones:
            return list(zones), list(zones)
        before, after = self.allowed_turns.T
        onward = self.nodes[0][before] != self.nodes[1][after]
        origins, destinations = (np.setdiff1d(np.arange(len(self.links)), inner[onward]) for inner in (after, before))
        return np.take(self.links, origins).tolist(), np.take(self.links, destinations).tolist()
