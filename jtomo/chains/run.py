"""What the driver hands back to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, PyTree

from jtomo.chains.diagnostics import Diagnostics
from jtomo.chains.sampler import Sampler


@dataclass(frozen=True)
class Run:
    """A finished run.

    Attributes:
        draws: The kept draws, shaped (chain, draw, ...).
        mean: The mean of each monitored quantity over every step after warm-up, kept or not.
        variance: Its variance over the same steps.
        sampler: The kernel as warm-up left it.
        state: The last state of the chains.
        warnings: Why the run did not converge, in plain words.
        details: The run's entries for a result's summary.
    """

    draws: dict[str, np.ndarray]
    mean: Float[np.ndarray, " quantity"]
    variance: Float[np.ndarray, " quantity"]
    diagnostics: Diagnostics
    converged: bool
    sampler: Sampler
    state: PyTree
    warnings: list[str]
    details: dict[str, Any]


def posterior(variables: Mapping[str, tuple[Sequence[str], np.ndarray]], **labels: Any) -> xr.Dataset:
    """Label draws. Each variable is its axes after (chain, draw), and its values; keywords label those axes."""
    dataset = xr.Dataset({name: (("chain", "draw", *axes), values) for name, (axes, values) in variables.items()})
    numbers = {axis: np.arange(dataset.sizes[axis]) for axis in ("chain", "draw")}
    used = {axis: np.asarray(ids) for axis, ids in labels.items() if axis in dataset.dims}
    return dataset.assign_coords(numbers | used)
