"""A set of routes, and the sparse matrices that tie them to links and to origin-destination pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from scipy import sparse

from jtomo.base.errors import InputError
from jtomo.base.sums import Journeys, Vocabulary


@dataclass(frozen=True)
class Routes:
    """Routes by id, each with its two ends and its links in order. All ids are text.

    Attributes:
        ids: Each route's id.
        origins: The zone in which it starts.
        destinations: The zone in which it ends.
        paths: Its links in order: a sequence of ids, or one text with spaces between them.
    """

    ids: Sequence[str]
    origins: Sequence[str]
    destinations: Sequence[str]
    paths: Sequence[Sequence[str]]

    def __post_init__(self) -> None:
        if not len(self.ids) == len(self.origins) == len(self.destinations) == len(self.paths) > 0:
            raise InputError("Routes need one origin, one destination and one path for each id, and at least one id.")
        if any(isinstance(path, str) for path in self.paths):
            object.__setattr__(self, "paths", [path.split() if isinstance(path, str) else path for path in self.paths])

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def from_incidence(cls, incidence: Any) -> Self:
        """Number the columns of a links-by-routes matrix from 0, as routes that each join a pair of their own."""
        columns = sparse.csc_array(incidence if sparse.issparse(incidence) else np.asarray(incidence))
        if (columns.data < 0).any() or (columns.data % 1 != 0).any():
            raise InputError("An incidence matrix holds whole numbers from 0: how often each route crosses each link.")
        ids = [str(route) for route in range(columns.shape[1])]
        rows, times = (np.split(part, columns.indptr[1:-1]) for part in (columns.indices, columns.data.astype(int)))
        return cls(ids, ids, ids, [tuple(map(str, np.repeat(*crossed))) for crossed in zip(rows, times, strict=True)])

    @cached_property
    def _crossings(self) -> tuple[list[str], sparse.csr_array]:
        """The links in use, and their incidence with a last row of zeros for any other link."""
        rows, links = pd.factorize(np.array(list(chain.from_iterable(self.paths)), object))
        columns = np.repeat(np.arange(len(self), dtype=np.int32), [len(path) for path in self.paths])
        entries = np.ones(len(rows), np.int64), (rows.astype(np.int32), columns)
        return links.tolist(), sparse.csr_array(entries, shape=(len(links) + 1, len(self)))

    @property
    def links(self) -> list[str]:
        """Every link that some route uses, in order of first use."""
        return self._crossings[0]

    def incidence(self, links: Sequence[str] | None = None) -> sparse.csr_array:
        """How often each route (column) crosses each of `links` (row), by default all the links in use.

        A row may also be a turn `a>b`, a sum `a+b`, `from:Z`, `to:Z` or `all`. One that names anything unknown is empty.

        Args:
            links: The ids of the rows.

        Returns:
            A sparse matrix, shaped (link, route).
        """
        known, crossings = self._crossings
        if links is None:
            return crossings[:-1]
        rows = pd.Index(known, dtype=object).get_indexer(names := list(links))
        sums = {row: terms for row in np.flatnonzero(rows < 0) if (terms := self.vocabulary.terms(str(names[row])))}
        if sums:
            rows[list(sums)] = crossings.shape[0] + np.arange(len(sums))
            rows[rows < 0] = len(known)
            more = self.journeys.incidence(list(sums.values()))
            crossings = sparse.csr_array(sparse.vstack([crossings, more], format="csr"))
        return crossings[rows]

    def passed(self, links: Sequence[str]) -> Bool[np.ndarray, " link"]:
        """Which of these links, turns or sums count some route."""
        return np.diff(self.incidence(links).indptr) > 0

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(frozenset(self.links), frozenset([*self.origins, *self.destinations]))

    @cached_property
    def journeys(self) -> Journeys:
        passed = pd.Index(self.links, dtype=object).get_indexer(list(chain.from_iterable(self.paths)))
        bounds = np.cumsum([0, *map(len, self.paths)])
        return Journeys(self.links, passed, bounds, self.origins, self.destinations)

    @cached_property
    def pair_of(self) -> Int[np.ndarray, " route"]:
        """Each route's row in `pairs`."""
        return pd.MultiIndex.from_arrays([self.origins, self.destinations]).factorize()[0]

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """The distinct origins and destinations, in order of first use."""
        ends = pd.DataFrame({"origin": self.origins, "destination": self.destinations})
        return ends.drop_duplicates(ignore_index=True)

    def pair_incidence(self) -> sparse.csr_array:
        """The pairs-by-routes matrix that sums route flows to OD flows."""
        return sparse.csr_array((np.ones(len(self), np.int64), (self.pair_of, np.arange(len(self)))))
