"""Surveys and costs, as one row for each pair."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.base.errors import InputError, counted, option
from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading
from jtomo.io.tables.schema import Schema, plain
from jtomo.io.tables.table import Table

# Columns that a survey has besides its own, which tell the parts of a pair's trips from repeats.
_OTHERS = tuple(f"other {number}" for number in range(40))
_PEOPLE = ("rider", "person", "respondent", "passenger", "card", "record", "trip", "vehicle", "plate")
# A cost this many times the usual one is more likely a code for "no route" than a journey.
_OUTLANDISH = 100

Rows = tuple[Table, Float[np.ndarray, " pair"]]


class _SurveySchema(Schema):
    def match(self, headers: Sequence[str]) -> dict[str, list[int]]:
        found = {column: places for column, places in super().match(headers).items() if column != "id"}
        if "origin" not in found or "destination" not in found:
            return found
        taken = {place for places in found.values() for place in places}
        rest = [place for place in range(len(headers)) if place not in taken]
        ids = {"id", *_PEOPLE, *(f"{word}id" for word in _PEOPLE)}
        if named := [place for place in rest if plain(headers[place]) in ids]:
            found["id"] = named[:1]
        return found | {
            name: [place] for name, place in zip(_OTHERS, (p for p in rest if p not in named[:1]), strict=False)
        }


COSTS = Schema("costs", [("origin", "destination", "cost")], wide=("origin", "destination", "cost"))
SURVEY = _SurveySchema(
    "survey", [("origin", "destination", "trips")], ("id", *_OTHERS), wide=("origin", "destination", "trips")
)
_TRIP_LIST = replace(SURVEY, forms=[("origin", "destination")], optional=("trips", *SURVEY.optional), wide=None)


def read_survey(source: Input, reading: Reading) -> pd.DataFrame:
    """`origin, destination, trips`, with each pair once. How repeated pairs were read goes into `reading.notes`."""
    return _frame(*survey_rows(source, reading), "trips")


def read_costs(source: Input, reading: Reading) -> pd.DataFrame:
    """`origin, destination, cost`, with each pair once. A cost may be infinite."""
    return _frame(*cost_rows(source, reading), "cost")


def cost_rows(source: Input, reading: Reading) -> Rows:
    """The first row of each pair, and its cost."""
    table = read_input(source, COSTS, reading)
    costs = table.numbers("cost", infinite=True)
    first = _once_each(table, costs)
    usual = costs[first & np.isfinite(costs) & (costs > 0)]
    if len(usual) and usual.max() > _OUTLANDISH * np.median(usual):
        reading.notes.append(
            f"{table.name}: a cost of {usual.max():g} is far above the median of {np.median(usual):g}. If it stands "
            "for no route, write inf or leave the pair out."
        )
    return table.only(first), costs[first]


def survey_rows(source: Input, reading: Reading) -> Rows:
    """The first row of each pair, and the trips of all its rows."""
    table = _survey_table(source, reading)
    pairs = pd.MultiIndex.from_arrays([table.ids("origin"), table.ids("destination")]).factorize()[0]
    first = ~pd.Index(pairs).duplicated()
    others = table.cells.filter(["id", *_OTHERS])
    if "trips" in table:
        trips = table.numbers("trips")
        if first.all():
            return table, trips
    else:
        _check_is_list(table, first)
        trips = np.ones(len(table))
    single = bool(np.isin(trips, (0, 1)).all())
    rows = others.assign(pair=pairs, trips=trips)
    if not single and len(rows.drop(columns="trips").drop_duplicates()) == first.sum():
        # Nothing tells the rows of a pair apart, so they are copies or a contradiction.
        return table.only(_once_each(table, trips)), trips[first]
    # Two people can make the same trip, so rows of one trip are copies only if they share an id.
    copies = rows.duplicated().to_numpy() & (not single or ("id" in table and (others["id"] != "").to_numpy()))
    if copies.any():
        note = "the same as an earlier row in every column, so not added. For further trips, raise that row's `trips`."
        reading.notes.append(str(table.error(copies, note)))
    how = "each row was taken as one trip" if single else "the rows of a pair were taken as parts of its trips"
    reading.notes.append(
        f"{table.name}: {how}, and they were added up to {counted(trips[~copies].sum(), 'trip')} on "
        f"{counted(first.sum(), 'pair')}. Remove any row that is there twice by mistake."
    )
    return table.only(first), np.bincount(pairs, trips * ~copies)


def _survey_table(source: Input, reading: Reading) -> Table:
    """A table with trips is looked for first, since a workbook's sheet of costs has origins and destinations too."""
    earlier = set(reading.notes)
    try:
        return read_input(source, SURVEY, reading)
    except InputError as error:
        reading.notes[:] = [note for note in reading.notes if note in earlier]
        try:
            return read_input(source, _TRIP_LIST, reading)
        except InputError:
            raise error from None


def _check_is_list(table: Table, first: Bool[np.ndarray, " row"]) -> None:
    """Where each pair comes once, a column of numbers is more likely its trips under an unknown name."""
    others = table.cells.filter(_OTHERS)
    if first.all() and any(others[name].str.fullmatch(r"[\d.,\s]+").mean() > 0.5 for name in others):
        raise InputError(
            f"{table.name}: there is no column `trips`, and no pair has a second row. Name the column that holds the "
            f"trips with {option('column', 'trips=HEADER')}, or if each row is one trip, add that column with 1 in it."
        )


def _once_each(table: Table, values: Float[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    first = table.first_of_each(
        [table.ids("origin"), table.ids("destination")], [values], "the pair from {} to {}", amounts="trips" in table
    )
    if repeats := np.count_nonzero(~first):
        table.reading.notes.append(f"{table.name}: {repeats:,} rows repeat an earlier one, and were not added to it.")
    return first


def _frame(table: Table, values: Float[np.ndarray, " pair"], column: str) -> pd.DataFrame:
    return pd.DataFrame({"origin": table.ids("origin"), "destination": table.ids("destination"), column: values})
