"""Writing files so that a crash or a full disk leaves what was there before whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jtomo.base.errors import InputError, option


@contextmanager
def staged(folder: Path, last: str = "summary.json") -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` only once all are safely on disk, with `last` at the end."""
    scratch = folder / ".writing"
    try:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        yield scratch
        written = sorted(scratch.iterdir(), key=lambda path: path.name == last)
        for path in written:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        for path in written:
            path.replace(folder / path.name)
    except OSError as error:
        raise InputError(
            f"{folder}: could not write here ({error.strerror or error}). Earlier results are unchanged. "
            f"Free some space, or choose another folder with {option('out')}."
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
