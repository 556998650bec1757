"""A table whose columns have been found, and that knows the row of every value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.base.errors import InputError, option
from jtomo.base.source import error_at
from jtomo.base.storage import unguard
from jtomo.io.reading import Reading
from jtomo.io.tables import numbers

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "*", "\u2013", "\u2014")
# Vehicles and trips, which are seldom written to exactly three decimals.
_WHOLE = "count", "flow", "trips", "departures", "arrivals"


@dataclass(frozen=True)
class Table:
    """Text cells under the schema's own column names, indexed by their row in the file. Numbers may be parsed already.

    `selected` says that the user's choice of rows and columns has been applied.
    """

    name: str
    cells: pd.DataFrame
    reading: Reading
    delimiter: str = ""
    selected: bool = False

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def __len__(self) -> int:
        return len(self.cells)

    def only(self, wanted: Bool[np.ndarray, " row"]) -> Self:
        return replace(self, cells=self.cells[wanted])

    def error(self, where: Any, message: str) -> InputError:
        return error_at(self.name, self.cells.index[np.asarray(where)].unique().tolist(), message)

    def refuse(self, where: Any, column: str, message: str) -> None:
        """Raise if any row is marked. `{}` in the message stands for the first marked value of the column."""
        if np.any(where):
            value = str(self.cells[column].to_numpy()[np.asarray(where)][0])
            raise self.error(where, message.replace("{}", repr(value[:60])))

    def ids(self, column: str, required: bool = True) -> np.ndarray:
        codes, distinct = self.cells[column].factorize()
        text = pd.Series(distinct, dtype=str).str.replace(r'^="(.*)"$', r"\1", regex=True)
        text = unguard(
            text if "".join(text.tolist()).isascii() else text.str.normalize("NFC").str.replace("\u00a0", " ")
        )
        if required:
            self.refuse(
                (text == "").to_numpy()[codes], column, f"the {column} is empty. Fill it in, or remove the row."
            )
        return text.to_numpy(object)[codes]

    def numbers(
        self, column: str, *, optional: bool = False, signed: bool = False, infinite: bool = False
    ) -> Float[np.ndarray, " row"]:
        """Finite numbers from 0 up, unless the flags allow a missing one (NaN), a negative one or an infinite one."""
        if self.cells[column].dtype.kind == "f":
            values = self.cells[column].to_numpy(float)
            missing = np.isnan(values)
        else:
            codes, distinct = self.cells[column].factorize()
            text = numbers.tidy(pd.Series(distinct, dtype=str))
            values = numbers.parse(text, self._decimal_mark(column, text, codes))[codes]
            missing = text.str.lower().isin(_MISSING).to_numpy()[codes]
        remedy = (
            "Correct it, or leave it empty if it was not measured." if optional else "Correct it, or remove the row."
        )
        self.refuse(np.isnan(values) & ~(missing & optional), column, f"the {column} {{}} is not a number. {remedy}")
        self.refuse(np.isinf(values) & (not infinite), column, f"the {column} {{}} is not finite. {remedy}")
        self.refuse((values < 0) & (not signed), column, f"the {column} {{}} is negative. {remedy}")
        return values

    def first_of_each(
        self, keys: Sequence[Any], values: Sequence[Any], what: str, amounts: bool = False
    ) -> Bool[np.ndarray, " row"]:
        """Mark one row for each key, refusing keys that come with different values. `what` words a key, from its parts.

        Rows of `amounts` might be parts of a total, so the messages then name the option that adds them.
        """
        adding = f" If the rows are parts of a total, add them with {option('sum_rows', True)}." if amounts else ""
        frame = pd.DataFrame(dict(enumerate([*keys, *values])))
        key = list(range(len(keys)))
        repeated = frame.duplicated(key).to_numpy()
        if repeated.any() and (clash := repeated & ~frame.duplicated().to_numpy()).any():
            parts = frame.loc[clash.argmax(), key]
            same = (frame[key] == parts).all(axis=1).to_numpy()
            raise self.error(
                same, f"{what.format(*parts)} is given twice, with different values. Keep one row.{adding}"
            )
        if repeated.any():
            first = what.format(*frame.loc[repeated.argmax(), key])
            note = f"{first} is repeated with the same value, and was read once.{adding}"
            self.reading.notes.append(str(self.error(repeated, note)))
        return ~repeated

    def _decimal_mark(self, column: str, text: pd.Series, codes: np.ndarray) -> str:
        # Where cells have types of their own, numbers were written out with a point whatever the user's custom.
        if self.reading.decimal and (self.delimiter or text.str.contains(",", regex=False).any()):
            return {"point": ".", "comma": ","}[self.reading.decimal]
        if self.reading.decimal == "point":
            return "."
        mark, guessed = numbers.decimal_mark(text, self.delimiter)
        if mark == "." and not guessed and column in _WHOLE:
            mark, guessed = numbers.mark_of_amounts(text, column == "count")
        marked = text.str.contains("[.,]").to_numpy()
        if mark is None:
            self.refuse(
                marked[codes],
                column,
                f"in the {column} {{}}, the mark could be decimal or could group thousands. "
                f"Say which mark is decimal with {option('decimal', 'point')} or {option('decimal', 'comma')}.",
            )
        if guessed:
            example = text[marked].iloc[:1]
            read = f"{example.iloc[0]} as {numbers.parse(example, mark or '.')[0]:.12g}"
            self.reading.notes.append(
                f"{self.name}: read the {column} {read}. If that is wrong, give {option('decimal')}."
            )
        return mark or "."
