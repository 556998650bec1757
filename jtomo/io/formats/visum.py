"""Visum's text matrices: $O, with a line for each pair, and $V, with all the cells in rows."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError
from jtomo.io.reading import Reading
from jtomo.io.tables.table import Table

_KIND = re.compile(r"(?i)\$([OV])([MNR]*)\s*(?:;|$)")


def is_visum(head: str) -> bool:
    return bool(_KIND.match(next((line for _, line in _lines(head)), "")))


def matrix(text: str, path: Path, reading: Reading) -> pd.DataFrame:
    """Columns `origin, destination, value`, indexed by line. The values are multiplied by the file's factor."""
    (_, first), *rest = _lines(text)
    kind = _KIND.match(first)
    form, flags = (part.upper() for part in kind.groups()) if kind else ("", "")
    # $NAMES ends the cells. M adds a line for the mode, and N leaves out those for the times and the factor.
    lines = [(row, line.split()) for row, line in takewhile(lambda line: line[1][0] != "$", rest)]["M" in flags :]
    factor = 1.0
    if "N" not in flags:
        if [len(words) for _, words in lines[:2]] != [2, 1]:
            raise InputError(
                f"{path}: a Visum matrix begins with a line of two times and a line with a factor. Add them."
            )
        factor = Table(str(path), pd.DataFrame({"factor": lines[1][1]}, [lines[1][0]]), reading, ",").numbers("factor")[
            0
        ]
        lines = lines[2:]
    if not lines:
        raise InputError(f"{path}: the matrix has no cells. Export it again.")
    cells = _listed(lines, path) if form == "O" else _square(lines, path)
    return cells.assign(value=factor * Table(str(path), cells, reading, ",").numbers("value"))


def _lines(text: str) -> list[tuple[int, str]]:
    stripped = enumerate(map(str.strip, text.split("\n")), 1)
    return [(row, line) for row, line in stripped if line and not line.startswith("*")]


def _listed(lines: list[tuple[int, list[str]]], path: Path) -> pd.DataFrame:
    for row, words in lines:
        if len(words) != 3:
            raise InputError(f"{path}, row {row}: expected an origin, a destination and a value. Mend the row.")
    rows, cells = zip(*lines, strict=True)
    return pd.DataFrame(list(cells), list(rows), ["origin", "destination", "value"], dtype=str)


def _square(lines: list[tuple[int, list[str]]], path: Path) -> pd.DataFrame:
    words = [word for _, line in lines for word in line]
    size = int(words[0]) if words[0].isdecimal() and len(words[0]) < 10 else 0
    if not size or len(words) != 1 + size + size**2:
        raise InputError(
            f"{path}, row {lines[0][0]}: expected the number of zones, their ids, and a value for every pair. "
            "Export the whole square matrix again."
        )
    zones, values = np.array(words[1 : 1 + size], object), words[1 + size :]
    rows = np.repeat([row for row, _ in lines], [len(line) for _, line in lines])[1 + size :]
    return pd.DataFrame(
        {"origin": zones.repeat(size), "destination": np.tile(zones, size), "value": values}, rows, dtype=str
    )
