"""The result of any of the four jobs."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr

from jtomo.base import plotting, storage
from jtomo.base.clock import Clock
from jtomo.base.files import staged


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Tables of estimates by name, a summary of the run, and the posterior draws where a sampler made them."""

    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]
    draws: xr.Dataset | None = None

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            raise KeyError(f"There is no table {name!r}. This result has: {', '.join(self.tables)}.")
        return self.tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        head = f"Result of {self.summary['job']} by {self.summary['method']}: {state}"
        return "\n".join([head, f"tables: {', '.join(self.tables)}", *(f"warning: {text}" for text in self.warnings)])

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a CSV file for each table, summary.json and draws.nc, in place of an earlier result in the folder.

        Args:
            folder: Where to write. It is made if need be.
        """
        with storage.replacing(Path(folder)), staged(Path(folder)) as scratch:
            storage.write(scratch, self.tables, self.summary, self.draws)

    def plot(self, name: str | None = None, *, network: Any = None, most: int | None = None) -> Any:
        """One of the report's Matplotlib figures; by default the job's main one.

        Args:
            name: `estimates`, `series`, `link_times`, `matrix`, `trip_lengths`, `map`, `counts`, `prior` or `traces`;
                and for an assignment `link_flows`, `congestion`, `link_changes` or `changes`.
            network: For `map`, a network with coordinates, or its path.
            most: The most rows or panels, in the figures that show only the largest or the worst.

        Returns:
            A Matplotlib `Figure`.
        """
        return plotting.plot(self, name, network, most)

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Open what `save` or the command wrote.

        Args:
            folder: The folder that holds summary.json.

        Returns:
            The result, with its tables and any draws.
        """
        return cls(*storage.read(Path(folder)))


# Reading a version takes longer than some whole fits.
_version = cache(version)


def summary(
    job: str,
    method: str,
    *,
    options: Mapping[str, Any],
    seed: int | list[int] | None,
    clock: Clock,
    converged: bool,
    warnings: Sequence[str],
    **details: Any,
) -> dict[str, Any]:
    """The content of summary.json. Build it last, because it reads the clock."""
    packages = {name: _version(name) for name in ("jtomo", "jax", "numpy", "scipy")}
    return {
        "format": storage.FORMAT,
        "job": job,
        "method": method,
        "converged": bool(converged),
        "max_rhat": None,
        "min_ess": None,
        **details,
        "warnings": list(warnings),
        "options": dict(options),
        "seed": seed,
        "versions": {"python": platform.python_version(), **packages},
        "seconds": clock.seconds(),
    }
