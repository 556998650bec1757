"""A run's progress, and the file that holds it: NumPy arrays by name in a zip archive, with no pickle."""

import dataclasses
import hashlib
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from scipy import sparse

from jtomo.base.errors import InputError, option
from jtomo.base.files import staged
from jtomo.chains.blocks import Moments
from jtomo.chains.diagnostics import Cells
from jtomo.chains.sampler import Sampler

# Format 2 has the same layout. Its runs have the priors and the detector model that came after format 1.
FORMAT = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Progress:
    """All that decides the rest of a run. `kept` holds arrays shaped (chain, capacity, ...), filled up to `drawn`."""

    sampler: Sampler
    state: PyTree
    moments: Moments
    cells: Cells
    kept: dict[str, np.ndarray]
    thin: int
    step: int = 0
    batch_start: int = 0
    drawn: int = 0


def fingerprint(inputs: Any) -> str:
    """A digest of nested dataclasses, containers, tables and arrays. Fields named `source` only say where they lay."""
    digest = hashlib.sha256()
    for piece in _pieces(inputs):
        digest.update(piece + b"\0")
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        value.pop("source", None)
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("list")
    if sparse.issparse(value):
        value = sparse.find(value)
    if isinstance(value, Mapping):
        # Leaving None out lets a later release add an option or a field without voiding earlier checkpoints.
        value = sorted((name, item) for name, item in value.items() if item is not None)
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        yield f"{array.shape}".encode()
        yield array.astype("<f8").tobytes() if array.dtype.kind in "biuf" else str(array.tolist()).encode()
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _pieces(item)
    else:
        yield str(getattr(value, "__qualname__", value)).encode()


def save(path: Path, progress: Progress, inputs: str, version: int = FORMAT) -> None:
    filled = dataclasses.replace(
        progress, kept={name: kept[:, : progress.drawn] for name, kept in progress.kept.items()}
    )
    arrays = {_name(place): np.asarray(leaf) for place, leaf in jax.tree.leaves_with_path(filled)}
    with staged(path.parent) as scratch, (scratch / path.name).open("wb") as file:
        np.savez(file, allow_pickle=False, format=version, inputs=inputs, **arrays)


def format_of(path: Path) -> int | None:
    """None if there is no whole checkpoint, which `load` will explain."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            return int(saved["format"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def load(path: Path, fresh: Progress, inputs: str) -> Progress:
    """The saved progress, in the structure of `fresh`."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            if saved["format"] > FORMAT:
                raise InputError(f"{path}: saved in format {saved['format']}, by a newer jtomo. Upgrade jtomo.")
            if saved["inputs"] != inputs:
                raise InputError(
                    f"{path}: the inputs, options or seed have changed since this checkpoint. "
                    f"Restore them, or leave out {option('resume')} to start afresh."
                )
            progress = jax.tree.map_with_path(lambda place, _: saved[_name(place)], fresh)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}: not a whole checkpoint ({error}). Leave out {option('resume')} to start afresh."
        ) from error
    for name, draws in progress.kept.items():
        fresh.kept[name][:, : draws.shape[1]] = draws
    counters = {name: int(getattr(progress, name)) for name in ("thin", "step", "batch_start", "drawn")}
    return dataclasses.replace(progress, kept=fresh.kept, **counters)


def _name(place: Any) -> str:
    return jax.tree_util.keystr(place, simple=True, separator=".")
