"""How long and how wide to sample: what the user asks for, and what a model suggests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from jtomo.base.errors import InputError

SUPERCHAINS = 8


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The settings that every sampler shares.

    Attributes:
        chains: How many chains run at once; by default the model chooses by the size of the problem.
        draws: Draws to keep from each chain; by default the run goes on until it has converged.
        max_seconds: When to stop, converged or not; by default 600 without `draws`, and never with them.
        thin: Steps between kept draws; by default the model chooses.
        checkpoint: A file that holds the progress while the run is unfinished.
        resume: Go on from `checkpoint` if it exists.
        progress: Show a progress bar on a terminal.
    """

    chains: int | None = None
    draws: int | None = None
    max_seconds: float | None = None
    thin: int | None = None
    checkpoint: str | PathLike[str] | None = None
    resume: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        for name in ("chains", "draws", "thin"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
                raise InputError(f"{name} is {value}. Give a whole number of 1 or more.")
        if self.max_seconds is not None and not self.max_seconds > 0:
            raise InputError(f"max_seconds is {self.max_seconds}. Give a positive number.")
        if self.resume and self.checkpoint is None:
            raise InputError("resume needs a checkpoint. Give the file's path as `checkpoint`.")

    @property
    def time_limit(self) -> float:
        return self.max_seconds or (600.0 if self.draws is None else np.inf)

    @property
    def resumed(self) -> Path | None:
        """The checkpoint that the run goes on from."""
        return Path(self.checkpoint) if self.resume and self.checkpoint and Path(self.checkpoint).exists() else None

    def options(self) -> dict[str, Any]:
        """The entries for a result's summary."""
        return {"chains": self.chains, "draws": self.draws, "max_seconds": self.max_seconds, "thin": self.thin}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A model's side of a run.

    Attributes:
        chains: The number of chains, unless the user gives one.
        warmup: The steps in each phase of warm-up. `Sampler.adapt` runs after every phase but the last.
        thin: Steps between kept draws, unless the user gives a number.
        name: Words for a monitored quantity, from its index.
        reported: From the kept draws, whatever else the results report, as arrays shaped (chain, draw, ...) by name. It
            must converge too. By default, the kept draws themselves.
        inputs: The problem and options, whose change makes a checkpoint void.
        advice: What to try when the run does not converge, beside allowing more time.
    """

    chains: int
    warmup: Sequence[int]
    thin: int = 1
    name: Callable[[int], str] = "quantity {}".format
    reported: Callable[[dict[str, np.ndarray]], Mapping[str, np.ndarray]] | None = None
    inputs: Any = None
    advice: str = ""


def superchain_of(chains: int) -> Int[np.ndarray, " chain"]:
    """Each chain's superchain. Nested R-hat needs chains to start alike within a superchain, and apart between them."""
    return np.arange(chains) % SUPERCHAINS
