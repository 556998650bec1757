"""Open Matrix files: HDF5, with matrices under /data and the zones' ids under /lookup."""

import io
import math
import re
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.base.errors import InputError, listing, option
from jtomo.io.reading import MOST_ROWS, Reading
from jtomo.io.tables.packed import check_unpacked


def read(content: bytes, path: Path, reading: Reading) -> pd.DataFrame:
    """Columns `origin, destination, value`, indexed by the matrix's row. Cells that are NaN or `NA` are left out."""
    try:
        with h5py.File(io.BytesIO(content)) as file:
            matrices, lookups = _datasets(file, "data", 2), _datasets(file, "lookup", 1)
            # What `write` saved has the estimates beside their intervals.
            name = reading.sheet or ("estimate" if set(matrices) <= {"estimate", "sd", "lower", "upper"} else None)
            matrix = matrices[_choose(list(matrices), name, path, "matrices", f"{option('sheet')}, or as FILE#NAME")]
            if not 0 < matrix.size <= MOST_ROWS or matrix.dtype.kind not in "iuf":
                raise InputError(
                    f"{path}: a matrix must hold numbers, in at most {MOST_ROWS:,} cells. Use fewer zones."
                )
            _check_size(matrix, len(content), path)
            origins, destinations = (
                _zones(lookups, matrix.shape, axis, len(content), path, reading) for axis in (0, 1)
            )
            values = _values(matrix)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, zlib.error) as error:
        raise InputError(f"{path}: not an OMX file that can be read ({error}). Export it again, with zlib.") from error
    rows, columns = np.nonzero(~np.isnan(values))
    return pd.DataFrame(
        {"origin": origins[rows], "destination": destinations[columns], "value": values[rows, columns]}, rows + 1
    )


def write(path: Path, matrices: Mapping[str, Float[np.ndarray, "zone zone"]], zones: Sequence[str]) -> None:
    """Ids that are plain whole numbers are stored as numbers, which most programs need, and others as UTF-8."""
    numbered = all(re.fullmatch(r"0|[1-9][0-9]{0,8}", zone) for zone in zones)
    with h5py.File(image := io.BytesIO(), "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["OMX_CREATED_WITH"] = np.bytes_("jtomo")
        file.attrs["SHAPE"] = np.array([len(zones)] * 2, np.int32)
        for name, values in matrices.items():
            matrix = file.create_dataset(
                f"data/{name}", data=values, chunks=True, compression="gzip", compression_opts=1
            )
            matrix.attrs["CLASS"] = np.bytes_("CARRAY")
        file["lookup/zone"] = np.array(zones, np.uint32) if numbered else np.array([zone.encode() for zone in zones])
    path.write_bytes(image.getvalue())


def like_prior(
    matrices: Mapping[str, Float[np.ndarray, "zone zone"]], zones: Sequence[str], prior: pd.DataFrame
) -> tuple[dict[str, Float[np.ndarray, "all all"]], list[str]]:
    """The matrices on the zones of a prior's `origin, destination, flow`, in its order, and then on any others.

    No count sees the prior's intrazonal trips, so they are kept, with no spread, where nothing else was estimated.
    """
    listed = list(dict.fromkeys([*prior["origin"], *prior["destination"], *zones]))
    if all(zone.isdecimal() for zone in listed) and len(prior) < len(listed) ** 2:
        listed.sort(key=int)  # A list of some pairs gives the zones no order.
    index = pd.Index(listed, dtype=object)
    within = prior[prior["origin"] == prior["destination"]]
    own, kept = index.get_indexer(list(zones)), index.get_indexer(within["origin"])
    wider = {name: np.zeros((len(index),) * 2) for name in matrices}
    for name, values in matrices.items():
        wider[name][np.ix_(own, own)] = values
    empty = wider["estimate"][kept, kept] == 0
    for name in wider.keys() - {"sd"}:
        wider[name][kept[empty], kept[empty]] = within["flow"].to_numpy()[empty]
    return wider, listed


def _datasets(file: Any, name: str, dimensions: int) -> dict[str, Any]:
    """Only what the file itself holds: HDF5 can also point at other files."""

    def own(group: Any, name: str) -> Any:
        return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None

    group = own(file, name)
    members = {name: own(group, name) for name in group} if isinstance(group, h5py.Group) else {}
    return {
        name: data
        for name, data in members.items()
        if isinstance(data, h5py.Dataset) and data.ndim == dimensions and not data.external and not data.is_virtual
    }


def _check_size(data: Any, packed: int, path: Path) -> None:
    """A chunk is unpacked whole, and may be larger than its data set, or than it says."""
    check_unpacked(path, packed, max(data.size, math.prod(data.chunks or ())) * data.dtype.itemsize)
    if data.compression == "gzip":
        chunks = []
        data.id.chunk_iter(chunks.append)
        stated = math.prod(data.chunks) * data.dtype.itemsize + 64  # With room for a checksum.
        for chunk in chunks:
            skipped, raw = data.id.read_direct_chunk(chunk.chunk_offset)
            if not skipped and len(zlib.decompressobj().decompress(raw, stated)) == stated:
                raise InputError(f"{path}: a part of it unpacks to more than its stated size. Export it again.")


def _values(matrix: Any) -> Float[np.ndarray, "origin destination"]:
    """`NA` is compared in the matrix's own precision, in which 1e20 is another number."""
    stored, marks = matrix[()], np.ravel(matrix.attrs.get("NA", np.nan))[:1]
    values = stored.astype(float)
    with suppress(ValueError, TypeError), np.errstate(over="ignore"):  # A mark that is no number marks no cell.
        for mark in marks.astype(float):
            narrow = np.float32 if np.float32 in (stored.dtype.type, marks.dtype.type) else float
            values[stored.astype(narrow) == narrow(mark)] = np.nan
    return values


def _choose(names: list[str], wanted: str | None, path: Path, what: str, how: str) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    raise InputError(f"{path}: its {what} are: {listing(names, 30) or 'none'}. Choose one with {how}.")


def _zones(
    lookups: dict[str, Any], shape: tuple[int, int], axis: int, packed: int, path: Path, reading: Reading
) -> pd.Categorical:
    fitting = [
        name for name, data in lookups.items() if len(data) == shape[axis] and data.attrs.get("DIM", axis) == axis
    ]
    if not fitting and reading.lookup is None:
        return pd.Categorical(np.arange(1, shape[axis] + 1).astype(str))
    chosen = lookups[
        _choose(
            fitting,
            reading.lookup if len(fitting) != 1 or shape[0] == shape[1] else None,
            path,
            "lookups",
            option("lookup"),
        )
    ]
    if chosen.dtype.itemsize > 1024:
        raise InputError(f"{path}: its zones' ids are longer than 1,024 bytes. Shorten them.")
    _check_size(chosen, packed, path)
    ids = [zone.decode() if isinstance(zone, bytes) else f"{zone:.17g}" for zone in chosen[()].tolist()]
    if len(set(ids)) < len(ids):
        raise InputError(f"{path}: the lookup names a zone twice. Choose another with {option('lookup')}.")
    return pd.Categorical(ids)
