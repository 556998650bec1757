"""From a path to bytes and text: gzip, byte-order marks, UTF-16 and legacy code pages."""

import codecs
import io
import re
import zlib
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

from jtomo.base.errors import InputError, option
from jtomo.io import reading as limits
from jtomo.io.reading import Reading
from jtomo.io.tables.packed import check_zip, gunzip

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give one of the files in it.")
        with path.open("rb") as opened, SpooledTemporaryFile(limits.SMALL_BYTES) as spool:
            # A pipe or a device has no size to check beforehand, and cannot be read twice.
            file = opened if path.is_file() else _copied(opened, spool)
            if file.seek(0, io.SEEK_END) > limits.MOST_BYTES:
                raise InputError(f"{path}: larger than the limit of {limits.MOST_BYTES / 2**30:g} GiB. Split the file.")
            if _starts_with(file, b"\x1f\x8b"):
                file = io.BytesIO(gunzip(file, path))
            if _starts_with(file, b"PK\x03\x04"):
                check_zip(file, path)
            file.seek(0)
            content = file.read()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({error}). Check that the file is whole and open to you.") from error
    return content


def decode(content: bytes, path: Path, reading: Reading) -> str:
    """Text with plain newlines."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        encoding = encoding or reading.encoding or _guess_code_page(content, path, reading)
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError as error:
            row = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, row {row}: not {encoding} text. Mend it, or give {option('encoding')}."
            ) from error
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as CSV, xlsx or Parquet.")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _copied(pipe: IO[bytes], spool: IO[bytes]) -> IO[bytes]:
    while spool.tell() <= limits.MOST_BYTES and (piece := pipe.read(2**24)):
        spool.write(piece)
    return spool


def _starts_with(file: IO[bytes], mark: bytes) -> bool:
    file.seek(0)
    head = file.read(len(mark))
    file.seek(0)
    return head == mark


def _guess_code_page(content: bytes, path: Path, reading: Reading) -> str:
    lenient = content.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f]", lenient)) > 3 * lenient.count("\ufffd"):
        return "utf-8"  # It is UTF-8 with a stray byte, which any code page would turn into other ids without a word.
    # Western European text has its accents singly among ASCII letters. Detectors misjudge short files of that kind.
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        import charset_normalizer

        best = charset_normalizer.from_bytes(content).best()
        encoding = "utf-8" if best is None else best.encoding
    reading.notes.append(
        f"{path} is not Unicode, and was read as {encoding}. If its ids look wrong, give {option('encoding')}."
    )
    return encoding
