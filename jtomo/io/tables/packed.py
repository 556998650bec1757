"""Compressed files are measured as they stream past, so that an oversized one is refused before it is held."""

import copy
import io
import zipfile
from gzip import GzipFile
from pathlib import Path
from typing import IO, Any

from jtomo.base.errors import InputError
from jtomo.io import reading as limits

_PIECE = 2**20


def unpack_limit(packed: int) -> int:
    return min(limits.MOST_BYTES, max(limits.SMALL_BYTES, limits.MOST_COMPRESSION * packed))


def check_unpacked(path: Path, packed: int, unpacked: int) -> None:
    if unpacked > unpack_limit(packed):
        raise InputError(
            f"{path}: unpacks to more than the limit of {unpack_limit(packed) / 2**20:,.0f} MiB for a file of its size. "
            "If it is genuine, unpack it or save it as CSV."
        )


def gunzip(file: IO[bytes], path: Path) -> bytes:
    """The limit is on the bytes read so far, so that padding at the end buys no time."""
    size = rows = 0
    stream = GzipFile(fileobj=file, mode="rb")
    while piece := stream.read(_PIECE):
        size, rows = size + len(piece), rows + piece.count(b"\n")
        check_unpacked(path, file.tell(), size)
        if rows > limits.MOST_ROWS + 1:
            raise InputError(f"{path}: unpacks to more than the limit of {limits.MOST_ROWS:,} rows. Split the file.")
    file.seek(0)
    return GzipFile(fileobj=file, mode="rb").read(size)


def check_zip(file: IO[bytes], path: Path) -> None:
    """The sizes that a zip file states are checked first, and then its real ones."""
    packed, size = file.seek(0, io.SEEK_END), 0
    try:
        with zipfile.ZipFile(file) as archive:
            check_unpacked(path, packed, sum(item.file_size for item in archive.infolist()))
            for item in archive.infolist():
                if item.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise zipfile.BadZipFile("it is packed in a way that no spreadsheet uses")
                unbounded = copy.copy(item)
                unbounded.file_size = 2**62
                with archive.open(unbounded) as member:
                    while piece := member.read(_PIECE):
                        size += len(piece)
                        check_unpacked(path, packed, size)
                        if member.tell() > item.file_size:
                            raise zipfile.BadZipFile(f"{item.filename} unpacks to more than its stated size")
    except (zipfile.BadZipFile, RuntimeError, UnicodeError) as error:
        raise InputError(f"{path}: not an xlsx workbook that can be read ({error}). Save it as xlsx or CSV.") from error


def check_parquet(content: bytes, about: Any, path: Path) -> None:
    """Parquet stores a repeated value once, and the sizes that it states leave the repeats out."""
    import pyarrow.parquet

    check_unpacked(path, len(content), sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    groups = (about.row_group(i) for i in range(about.num_row_groups))
    values = sum(group.column(i).num_values for group in groups for i in range(group.num_columns))
    check_unpacked(path, len(content), 4 * values)
    columns = [about.schema.column(i) for i in range(about.num_columns)]
    check_unpacked(path, len(content), about.num_rows * sum(max(column.length, 0) for column in columns))
    texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
    file = pyarrow.parquet.ParquetFile(io.BytesIO(content), read_dictionary=texts)
    size = 0
    for batch in file.iter_batches(max(1, _PIECE // 4 // max(len(columns), 1))):
        size += sum(map(_decoded_size, batch.columns))
        check_unpacked(path, len(content), size)


def _decoded_size(array: Any) -> int:
    import pyarrow
    from pyarrow import compute

    if pyarrow.types.is_struct(array.type):
        return sum(map(_decoded_size, array.flatten()))
    if pyarrow.types.is_nested(array.type):
        return _decoded_size(array.values)
    if pyarrow.types.is_dictionary(array.type) and not pyarrow.types.is_primitive(array.type.value_type):
        return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    return array.nbytes
