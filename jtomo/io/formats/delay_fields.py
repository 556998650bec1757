"""The delay fields of a network file. Faults are kept for later, since only an assignment needs these fields."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.base.errors import InputError, counted
from jtomo.io.tables import numbers
from jtomo.io.tables.table import _MISSING, Table
from jtomo.network.graph import DelayCurves

USUAL_B, USUAL_POWER = 0.15, 4.0
TOWN_SPEED = 50
# Round figures for a side street, a town road with junctions, a main road and a motorway: top km/h, and vehicles an hour.
_TOP_SPEEDS, _LANE_CAPACITIES = (35, 65, 95), (600, 900, 1400, 2000)
LANE_RULE = (
    "vehicles an hour in each lane are "
    + "".join(f"{flow:,} up to {top} km/h, " for top, flow in zip(_TOP_SPEEDS, _LANE_CAPACITIES, strict=False))
    + f"and {_LANE_CAPACITIES[-1]:,} above that"
)


class DelayFields:
    """Reads a table with a row for each link, and gathers the defaults that were used and the faults that were found."""

    def __init__(self, table: Table, links: np.ndarray) -> None:
        # A copy of the settings has notes of its own, so jobs that need no delays hear nothing of them.
        self.table = replace(table, reading=replace(table.reading))
        self.links, self.said = links, table.reading.notes
        self.assumed: list[str] = []
        self.faults: list[str] = []

    def numbers(self, column: str, *, signed: bool = False, infinite: bool = False) -> Float[np.ndarray, " link"]:
        """NaN where the file has no value, or a faulty one."""
        values = np.full(len(self.table), np.nan)
        if column not in self.table:
            return values
        if self.table.cells[column].dtype.kind == "f":
            return self.table.cells[column].to_numpy(float)
        codes, distinct = self.table.cells[column].factorize()
        text = numbers.tidy(pd.Series(distinct, dtype=str))
        unreadable = np.isnan(numbers.parse(text, ".")) & np.isnan(numbers.parse(text, ","))
        self.fault(unreadable[codes] & ~self.blank(column), column, "is not a number. Correct it.")
        try:
            if (given := ~unreadable[codes]).any():
                values[given] = self.table.only(given).numbers(column, signed=True, infinite=True)
        except InputError as error:
            self.faults.append(str(error))
        endless, negative = np.isinf(values) & (not infinite), (values < 0) & (not signed)
        self.fault(endless, column, "is not finite. Correct it.")
        self.fault(negative & ~endless, column, "is negative. Give 0 or more.")
        return np.where(endless | negative, np.nan, values)

    def blank(self, column: str) -> Bool[np.ndarray, " link"]:
        return self.table.cells[column].astype(str).fillna("").str.lower().isin(_MISSING).to_numpy()

    def fault(self, where: Bool[np.ndarray, " link"], column: str, cause: str) -> None:
        if where.any():
            first = int(where.argmax())
            value = str(self.table.cells[column].iloc[first])[:60]
            self.faults.append(str(self.table.error(where, f"link {self.links[first]}'s {column} {value!r} {cause}")))

    def assume(self, where: Bool[np.ndarray, " link"], sentence: str) -> None:
        """`{}` in the sentence stands for the number of links."""
        if where.any():
            self.assumed.append(sentence.format(counted(int(where.sum()), "link")))

    def filled(
        self, values: Float[np.ndarray, " link"], name: str, default: float, matters: Any = True
    ) -> Float[np.ndarray, " link"]:
        self.assume(np.isnan(values) & matters, f"The {name} is taken as {default:g} on {{}} with none.")
        return np.where(np.isnan(values), default, values)

    def shape(
        self, b: Float[np.ndarray, " link"], power: Float[np.ndarray, " link"]
    ) -> tuple[Float[np.ndarray, " link"], Float[np.ndarray, " link"]]:
        """The Bureau of Public Roads' own values stand in for missing ones."""
        b = self.filled(b, "delay curve's b", USUAL_B, power != 0)
        return b, self.filled(power, "delay curve's power", USUAL_POWER, b != 0)

    def priced(
        self, column: str, values: Float[np.ndarray, " link"] | None = None
    ) -> Float[np.ndarray, " link"] | None:
        values = self.numbers(column) if values is None else values
        return None if np.isnan(values).all() else self.filled(values, column, 0)

    def curves(
        self,
        capacities: Float[np.ndarray, " link"],
        b: Float[np.ndarray, " link"],
        power: Float[np.ndarray, " link"],
        **others: Any,
    ) -> DelayCurves:
        """A link without a finite capacity above 0 gets a b of 0, so that its curve can always be evaluated."""
        return DelayCurves(
            capacities=np.where(np.isnan(capacities), np.inf, capacities),
            b=np.where(np.isfinite(capacities) & (capacities > 0) | (power == 0), b, 0.0),
            power=power,
            assumed=(*self.assumed, *(note for note in self.table.reading.notes if note not in self.said)),
            fault="\n".join(self.faults) or None,
            **others,
        )


def lane_capacities(kmh: Float[np.ndarray, " lane"]) -> Float[np.ndarray, " lane"]:
    """Vehicles an hour, where the file gives only a speed."""
    return np.array(_LANE_CAPACITIES, float)[np.searchsorted(_TOP_SPEEDS, np.round(kmh, 1))]


def rising(b: Any, power: Any, times: Float[np.ndarray, " link"]) -> Bool[np.ndarray, " link"]:
    """The links whose time rises with their flow."""
    return (b > 0) & (power > 0) & (times > 0)
