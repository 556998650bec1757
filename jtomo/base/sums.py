"""What a count's name means: a link, a turn `a>b`, a zone's trips `from:Z` or `to:Z`, `all`, or a sum `a+b` of these."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse

_Part = TypeVar("_Part")


class Term(NamedTuple):
    """The vehicles that pass the links `ids` with no other between them, those from or to the zone `ids[0]`, or all."""

    kind: Literal["links", "from", "to", "all"]
    ids: tuple[str, ...] = ()


class Vocabulary(NamedTuple):
    """The ids that a name may use."""

    links: frozenset[str]
    zones: frozenset[str]

    def terms(self, name: str) -> list[Term] | None:
        """The terms that a name adds up, or None if one is unknown. An id may itself hold a + or a >."""
        return _split(name, "+", self._term)

    def unknown(self, name: str) -> list[str]:
        """The parts of a sum, turn or zone total that name nothing. A plain id has no parts."""
        if self.terms(name) is not None or not ("+" in name or ">" in name or name.startswith(("from:", "to:"))):
            return []
        parts = (part.strip() for term in name.split("+") if self._term(term) is None for part in term.split(">"))
        return [part or "''" for part in parts if part not in self.links]

    def _term(self, text: str) -> Term | None:
        if (links := _split(text, ">", self._link)) is not None:
            return Term("links", tuple(links))
        kind, colon, zone = text.strip().partition(":")
        if colon and kind in ("from", "to") and zone.strip() in self.zones:
            return Term(kind, (zone.strip(),))
        return Term("all") if text.strip() == "all" else None

    def _link(self, text: str) -> str | None:
        return next((link for link in (text, text.strip()) if link in self.links), None)


def _split(text: str, separator: str, read: Callable[[str], _Part | None]) -> list[_Part] | None:
    """The text as parts that can all be read, with the longest first."""
    pieces = text.split(separator)
    if (whole := read(text)) is not None:
        return [whole]
    rests: dict[int, list[_Part]] = {len(pieces): []}
    for first in reversed(range(len(pieces))):
        for end in list(rests):
            if (part := read(separator.join(pieces[first:end]))) is not None:
                rests[first] = [part, *rests[end]]
                break
    return rests.get(0)


class Journeys:
    """Routes as one run of numbered links, of which route r has those from `bounds[r]` to `bounds[r + 1]`."""

    def __init__(
        self,
        links: Sequence[str],
        passed: Int[np.ndarray, " passage"],
        bounds: Int[np.ndarray, " bound"],
        origins: Sequence[str] | np.ndarray,
        destinations: Sequence[str] | np.ndarray,
    ) -> None:
        self._number = {link: number for number, link in enumerate(links)}
        self._passed, self._bounds = passed, bounds
        self._ends = {"from": np.asarray(origins, object), "to": np.asarray(destinations, object)}

    @cached_property
    def _places(self) -> dict[int, Int[np.ndarray, " place"]]:
        return pd.Series(self._passed).groupby(self._passed).indices  # pyright: ignore[reportReturnType]

    def passages(self, term: Term) -> tuple[Int[np.ndarray, " passage"], Int[np.ndarray, " passage"]]:
        """A route for each time that a term counts it, and the link at which it does so, or −1 as it sets out.

        A turn is counted at its last link, and so is a trip to a zone.
        """
        bounds = self._bounds
        if term.kind == "links":
            first, *others = (self._number[link] for link in term.ids)
            places = self._places.get(first, np.zeros(0, int))
            routes = bounds.searchsorted(places, "right") - 1
            for link in others:
                places = places + 1
                onward = (places < bounds[routes + 1]) & (self._passed.take(places, mode="clip") == link)
                places, routes = places[onward], routes[onward]
            return routes, self._passed[places]
        routes = np.arange(len(bounds) - 1)
        if term.kind != "all":
            routes = routes[self._ends[term.kind] == term.ids[0]]
        links = np.full(len(routes), -1)
        if term.kind == "to":
            moving = bounds[routes + 1] > bounds[routes]
            links[moving] = self._passed[bounds[routes[moving] + 1] - 1]
        return routes, links

    def incidence(self, sums: Sequence[Sequence[Term]]) -> sparse.csr_array:
        """How often each sum of terms (row) counts each route (column)."""
        found = [(row, self.passages(term)[0]) for row, terms in enumerate(sums) for term in terms]
        rows = np.repeat([row for row, _ in found], [len(routes) for _, routes in found] or 0).astype(np.int32)
        columns = np.concatenate([np.zeros(0, int), *(routes for _, routes in found)]).astype(np.int32)
        return sparse.csr_array((np.ones(len(rows), np.int64), (rows, columns)), (len(sums), len(self._bounds) - 1))
