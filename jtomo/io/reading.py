"""How to read files that could be read in more than one way, and the limits on their size."""

import codecs
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jtomo.base.errors import InputError, check_choice
from jtomo.io.choices import Choice, Choices, parse_choices

Input: TypeAlias = str | PathLike[str] | pd.DataFrame

MOST_BYTES = 2**31
MOST_ROWS = 50_000_000
MOST_CELLS = 200_000_000
MOST_COLUMNS = 50_000
# Real tables shrink by less than this. Beyond it, a compressed file may unpack to SMALL_BYTES at most.
MOST_COMPRESSION, SMALL_BYTES = 200, 2**26


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Settings that settle an ambiguous file. Each is worked out from the file if left as None.

    Attributes:
        encoding: A code page such as `cp1251`, for text that is not Unicode.
        decimal: `point` or `comma`.
        date_order: `day-first` or `month-first`.
        timezone: The zone of time stamps that name none, such as `Europe/London`.
        sheet: The sheet of a workbook, or the matrix of an OMX file.
        lookup: The OMX lookup that names the zones.
        count_attribute: The attribute of SUMO edge data that holds the count.
        zones: The zone file of a SUMO network.
        detectors: The file that puts SUMO's loops on lanes.
        network_time: When a GMNS network's time-of-day tables are read for, such as `08:00` or `sat-08:00`.
        column: The header that holds a column, as `"count=cars+lorries"`, a list of such texts, or a dict. `A+B`
            joins text and adds numbers, and `counts.link=` names one table.
        where: The rows to keep, as `"direction=N"`, a list of such texts, or a dict.
        sum_rows: Whether to add up rows that have the same key.
    """

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    sheet: str | None = None
    lookup: str | None = None
    count_attribute: str | None = None
    zones: str | PathLike[str] | None = None
    detectors: str | PathLike[str] | None = None
    network_time: str | None = None
    column: Choices | None = None
    where: Choices | None = None
    sum_rows: bool = False
    notes: list[str] = field(default_factory=list, init=False, repr=False, compare=False)
    # The links of the routes read so far, which show how a site and a direction make a link's id.
    _links: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for kind in ("column", "where"):
            object.__setattr__(self, kind, parse_choices(kind, getattr(self, kind)) or None)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ("point", "comma"))
        if self.date_order is not None:
            check_choice("date_order", self.date_order, ("day-first", "month-first"))
        try:
            codecs.lookup(self.encoding or "utf-8")
            pd.Timestamp(0, tz=self.timezone)
        except (LookupError, ValueError) as error:
            raise InputError(f"{error}. Give an encoding such as cp1252, or a zone such as Europe/London.") from error


def columns_of(reading: Reading) -> tuple[Choice, ...]:
    return parse_choices("column", reading.column)


def filters_of(reading: Reading) -> tuple[Choice, ...]:
    return parse_choices("where", reading.where)


def known_links(reading: Reading) -> set[str]:
    return reading._links


def split_part(source: str | PathLike[str]) -> tuple[Path, str | None]:
    """`book.xlsx#Counts` names one sheet of a workbook, or one matrix of an OMX file."""
    file, mark, part = str(Path(source)).rpartition("#")
    return (Path(file), part) if mark and not Path(source).exists() and Path(file).is_file() else (Path(source), None)


def name_of(source: Input, role: str) -> str:
    return role if isinstance(source, pd.DataFrame) else str(Path(source))
