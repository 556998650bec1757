"""Times that belong to no link: for entering and leaving, and for each pair of links in a row."""

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from jtomo.base.errors import check_choice
from jtomo.base.routes import Routes

DELAYS = ("ends", "turns")
KEYS = ["kind", "from", "to"]

_NO_TERMS = pd.DataFrame([], columns=KEYS, dtype=str)


def chosen_delays(delays: str | Sequence[str] | None) -> list[str] | None:
    names = [name.strip() for name in delays.split(",")] if isinstance(delays, str) else list(delays or ())
    for name in names:
        check_choice("delays", name, DELAYS)
    return [name for name in DELAYS if name in names] or None


def terms_along(
    path: Sequence[str], origin: str | None, destination: str | None, delays: Sequence[str]
) -> list[tuple[str, str, str]]:
    """The `KEYS` of a route's delays. `trip` is what all ends share, so that each is shrunk towards the usual.

    Likewise `two_way` is what a turn shares with its reverse, where a link has one id for both directions.
    """
    ends = [("trip", "", ""), ("origin", origin or "", ""), ("destination", "", destination or "")]
    turns = [("turn", *pair) for pair in pairwise(path)] if "turns" in delays else []
    two_way = [("two_way", min(pair), max(pair)) for _, *pair in turns]
    return ends * ("ends" in delays) + turns + two_way


class Delays(NamedTuple):
    """The delays that some route meets, and how often each route (row) meets each."""

    terms: pd.DataFrame
    meetings: sparse.csr_array

    @classmethod
    def of(cls, routes: Routes, delays: Sequence[str]) -> Self:
        if not delays:
            return cls(_NO_TERMS, sparse.csr_array((len(routes), 0)))
        column_of: dict[tuple[str, str, str], int] = {}
        columns, bounds = [], [0]
        for way in zip(routes.paths, routes.origins, routes.destinations, strict=True):
            columns += [column_of.setdefault(term, len(column_of)) for term in terms_along(*way, delays)]
            bounds.append(len(columns))
        meetings = sparse.csr_array(
            (np.ones(len(columns)), np.array(columns, int), bounds), shape=(len(routes), len(column_of))
        )
        meetings.sum_duplicates()
        kept = [
            kind != "two_way" or (("turn", one, other) in column_of and ("turn", other, one) in column_of)
            for kind, one, other in column_of
        ]
        terms = pd.DataFrame(list(compress(column_of, kept)), columns=KEYS, dtype=str)
        return cls(terms, meetings[:, np.array(kept, bool)])
