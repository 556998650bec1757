"""The files of a result: CSV tables, summary.json and draws.nc."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import xarray as xr
from pyarrow import csv as arrow_csv

from jtomo.base.errors import InputError

FORMAT = 1
# Text that a spreadsheet would run. A sign alone is harmless, and begins the id of every other SUMO edge.
_FORMULA = r"'*(?:[=@+\t\r]|-.*[(|!=]|-[\d.]+[+*/^&])"


def guard(text: pd.Series) -> pd.Series:
    """Put an apostrophe before whatever a spreadsheet would take for a formula."""
    risky = text.str.match(_FORMULA)
    return text.where(~risky, "'" + text) if risky.any() else text


def unguard(text: pd.Series) -> pd.Series:
    guarded = text.str.match("'" + _FORMULA)
    return text.where(~guarded, text.str.slice(1)) if guarded.any() else text


def write(folder: Path, tables: dict[str, pd.DataFrame], summary: dict[str, Any], draws: xr.Dataset | None) -> None:
    # The kind of every column is recorded, so that an id such as 007 is still text when it is read again.
    kinds = {name: {column: _kind(frame[column]) for column in frame} for name, frame in tables.items()}
    for name, frame in tables.items():
        _write_table(folder / f"{name}.csv", frame, kinds[name])
    if draws is not None:
        # Through memory, since HDF5 does not survive a write that fails.
        image = draws.to_netcdf(group="posterior", engine="h5netcdf")
        (folder / "draws.nc").write_bytes(image)
    content = _plain(summary | {"tables": kinds, "has_draws": draws is not None})
    (folder / "summary.json").write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def read(folder: Path) -> tuple[dict[str, pd.DataFrame], dict[str, Any], xr.Dataset | None]:
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        if summary["format"] > FORMAT:
            raise InputError(f"{folder}: saved in format {summary['format']}, by a newer jtomo. Upgrade jtomo.")
        tables = {name: _read_table(folder / f"{name}.csv", kinds) for name, kinds in summary.pop("tables").items()}
        has_draws = summary.pop("has_draws")
        draws = xr.load_dataset(folder / "draws.nc", group="posterior", engine="h5netcdf") if has_draws else None
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: not a whole jtomo result ({error}). Give a folder that jtomo wrote.") from error
    return tables, summary, draws


@contextmanager
def replacing(folder: Path, keep: Sequence[Path] = ()) -> Iterator[None]:
    """Once a new result is in the folder, remove the files that only the same job's last result had, except `keep`."""
    job, before = _files(folder)
    yield
    for name in before - _files(folder)[1] if job == _files(folder)[0] else ():
        if (folder / name).resolve() not in [path.resolve() for path in keep]:
            (folder / name).unlink(missing_ok=True)


def job_in(folder: Path) -> str | None:
    """The job whose result the folder holds."""
    return _files(folder)[0]


def foreign(folder: Path, names: Iterable[str]) -> list[str]:
    """Those of these files that are in the folder, though no summary there lists them."""
    listed = {name for summary in folder.glob("*summary.json") for name in _files(folder, summary.name)[1]}
    return [name for name in names if (folder / name).is_file() and name not in listed]


def _files(folder: Path, summary_name: str = "summary.json") -> tuple[str | None, set[str]]:
    try:
        summary = json.loads((folder / summary_name).read_text(encoding="utf-8"))
        names = {f"{Path(name).name}.csv" for name in summary["tables"]}
        return summary["job"], names | {"draws.nc"} if summary["has_draws"] else names
    except (OSError, ValueError, KeyError, TypeError):
        return None, set()


def _kind(column: pd.Series) -> str:
    return {"b": "flag", "i": "integer", "u": "integer", "f": "number"}.get(column.dtype.kind, "text")


def _write_table(path: Path, frame: pd.DataFrame, kinds: dict[str, str]) -> None:
    # Arrow writes numbers ten times as fast as pandas, which matters with a million routes.
    columns = {name: guard(frame[name].astype(str)) if kind == "text" else frame[name] for name, kind in kinds.items()}
    awkward = any(columns[name].str.contains('[",\n\r]').any() for name, kind in kinds.items() if kind == "text")
    options = arrow_csv.WriteOptions(include_header=False, quoting_style="needed" if awkward else "none")
    with path.open("wb") as file:
        file.write(",".join(kinds).encode() + b"\n")
        arrow_csv.write_csv(pyarrow.Table.from_pandas(pd.DataFrame(columns), preserve_index=False), file, options)


def _read_table(path: Path, kinds: dict[str, str]) -> pd.DataFrame:
    types = {"flag": "bool", "integer": "int64", "number": "float64", "text": "string"}
    convert = arrow_csv.ConvertOptions(column_types={column: types[kind] for column, kind in kinds.items()})
    frame = arrow_csv.read_csv(
        path, parse_options=arrow_csv.ParseOptions(newlines_in_values=True), convert_options=convert
    ).to_pandas()
    return frame.assign(**{column: unguard(frame[column]) for column, kind in kinds.items() if kind == "text"})


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN, no infinity and no NumPy."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
