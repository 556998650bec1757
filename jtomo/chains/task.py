"""One call of an estimator. All four jobs begin it, and end it in a `Result`, the same way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import pandas as pd
import xarray as xr
from jaxtyping import Array, Key, PyTree

from jtomo.base import signals
from jtomo.base.clock import Clock
from jtomo.base.counts import Counts
from jtomo.base.errors import InputError, check_type
from jtomo.base.holdout import Holdout
from jtomo.base.result import Result, summary
from jtomo.chains import checkpoint, devices
from jtomo.chains.driver import run_chains
from jtomo.chains.keys import Seed, as_key, host_generator, seed_of
from jtomo.chains.run import Run
from jtomo.chains.sampler import Sampler
from jtomo.chains.settings import Plan, Sampling

_HOLDOUT_PURPOSE = 2


class Outcome(NamedTuple):
    """What a method found. `details` are its own entries for the summary."""

    tables: dict[str, pd.DataFrame]
    converged: bool
    warnings: list[str]
    details: dict[str, Any]
    draws: xr.Dataset | None = None


@dataclass(frozen=True)
class Task:
    """`options` are the estimator's own, among them `method` and `level`."""

    job: str
    key: Key[Array, ""]
    options: dict[str, Any]
    sampling: Sampling
    clock: Clock

    @classmethod
    def begin(cls, job: str, key: Seed, sampling: Sampling | None, **options: Any) -> Self:
        clock = Clock()
        if not 0 < options["level"] < 1:
            raise InputError(f"level is {options['level']}, but must lie between 0 and 1. For 95% intervals give 0.95.")
        sampling = Sampling() if sampling is None else sampling
        check_type("sampling", sampling, Sampling, "Give jtomo.Sampling(chains=..., draws=...).")
        return cls(job, as_key(key), options, sampling, clock)

    @property
    def level(self) -> float:
        return self.options["level"]

    @property
    def out_of_time(self) -> bool:
        """Whether the time is up, or the command has been told to stop. Every host gets the same answer."""
        elapsed, interrupted = devices.largest(self.clock.elapsed, signals.interrupted())
        return bool(interrupted) or elapsed > self.sampling.time_limit

    @property
    def resumes_released(self) -> bool:
        """Whether the run goes on from a checkpoint of format 1, and so must keep the model of the first release."""
        return self.sampling.resumed is not None and checkpoint.format_of(self.sampling.resumed) == 1

    def hold_out(self, counts: Counts) -> Holdout:
        return Holdout.of(counts, self.options["holdout"], host_generator(self.key, _HOLDOUT_PURPOSE))

    def sample(self, sampler: Sampler, start: Callable[[int], PyTree], plan: Plan) -> Run:
        return run_chains(self.key, sampler, start, plan, self.sampling, self.clock)

    def result(self, outcome: Outcome) -> Result:
        about = summary(
            self.job,
            self.options["method"],
            options=self.options | self.sampling.options(),
            seed=seed_of(self.key),
            clock=self.clock,
            converged=outcome.converged,
            warnings=outcome.warnings,
            **outcome.details,
        )
        return Result(outcome.tables, about, outcome.draws)
