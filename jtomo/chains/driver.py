"""The one driver: warm up, sample in batches, and stop on convergence, on time or on Ctrl-C."""

import math
import threading
from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Key, PyTree

from jtomo.base.clock import Clock
from jtomo.base.errors import listing, option, warning_if
from jtomo.base.signals import deferred_interrupt
from jtomo.chains import checkpoint, devices, memory
from jtomo.chains.blocks import MONITORED, Moments
from jtomo.chains.checkpoint import Progress
from jtomo.chains.diagnostics import GROUPS, MAX_RHAT, MIN_ESS, Cells, Diagnostics, diagnose, rank_rhat
from jtomo.chains.ensemble import Ensemble
from jtomo.chains.kept_draws import diagnose_draws
from jtomo.chains.keys import seed_of
from jtomo.chains.run import Run
from jtomo.chains.sampler import Pilot, Sampler
from jtomo.chains.settings import SUPERCHAINS, Plan, Sampling
from jtomo.chains.watch import progress_bar

_BATCHES, _WORST_SHOWN = 8, 5
_SECONDS_BETWEEN_CHECKPOINTS = 2.0
# Ranks of the kept draws are checked too where chains are long enough to be judged singly, and the work is small.
_LONG_CHAIN, _MOST_RANKED = 256, 2**23


def run_chains(
    key: Key[Array, ""],
    sampler: Sampler,
    start: Callable[[int], PyTree],
    plan: Plan,
    sampling: Sampling,
    clock: Clock,
) -> Run:
    """Sample until R-hat is under 1.01 and ESS is over 400 everywhere, or for `sampling.draws` draws.

    `start(chains)` gives the first state, on the host; see `superchain_of` for which chains should start alike.
    """
    chains, thin = sampling.chains or plan.chains, sampling.thin or plan.thin
    with progress_bar(sampling.progress and devices.is_writer()) as show:
        progress, slots = _prepare(sampler, start, chains, thin, sampling.draws)
        inputs = (plan.inputs, seed_of(key), chains, sampling.draws, thin, list(plan.warmup))
        digest = checkpoint.fingerprint(inputs) if sampling.checkpoint else ""
        if sampling.resumed:
            progress = checkpoint.load(sampling.resumed, progress, digest)
        with deferred_interrupt() as interrupted:
            driver = _Driver(Ensemble(progress, key, slots, clock), plan, sampling, clock, digest, interrupted, show)
            with clock.phase("warmup"):
                driver.warm_up()
            with clock.phase("sampling"):
                driver.sample()
            return driver.finish()


def _prepare(
    sampler: Sampler, start: Callable[[int], PyTree], chains: int, thin: int, draws: int | None
) -> tuple[Progress, int]:
    """An empty record and the draws a block may return, once the run is known to fit."""
    # Memory is judged on a few chains, before all of them are made.
    few = min(chains, SUPERCHAINS)
    state = start(few)
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), few))
    draw, monitor = jax.eval_shape(lambda s, k, x: (s.draw(k, x), s.monitor(x)), sampler, keys, state)
    draw_bytes = max(memory.size_of(draw) / few, 1)
    capacity = draws or memory.capacity(draw_bytes, chains)
    state_bytes = memory.size_of((state, monitor)) / few
    memory.check(chains=chains, draws=capacity, draw_bytes=draw_bytes, state_bytes=state_bytes)
    kept: dict[str, np.ndarray] = {
        name: np.zeros((chains, capacity, *leaf.shape[1:]), leaf.dtype) for name, leaf in draw.items()
    }
    groups = min(chains, GROUPS)
    quantities = monitor.shape[1]
    if capacity >= _LONG_CHAIN and chains * capacity * quantities <= _MOST_RANKED:
        kept[MONITORED] = np.zeros((chains, capacity, quantities), monitor.dtype)
    moments = Moments(*np.zeros((2, chains, quantities), monitor.dtype))
    cells = Cells(np.zeros((0, groups, 1)), *np.zeros((2, 0, groups, quantities)))
    state = state if few == chains else start(chains)
    return Progress(sampler, state, moments, cells, kept, thin), memory.slots(draw_bytes, chains)


class _KeptVerdict(NamedTuple):
    """The worst of the reported quantities, each with its shortfall, and those in which some chains are frozen."""

    worst: list[tuple[float, dict[str, Any]]]
    frozen: list[str]

    @classmethod
    def of(cls, draws: Mapping[str, np.ndarray], reported: Mapping[str, np.ndarray]) -> Self:
        worst, frozen = [], []
        for name, values in {**draws, **reported}.items():
            found = diagnose_draws(values.reshape(*values.shape[:2], math.prod(values.shape[2:])), name in reported)
            judged = ~found.constant & ((name in reported) | np.isinf(found.rhat))
            for i in np.flatnonzero(judged)[np.argsort(-found.shortfall[judged], kind="stable")[:_WORST_SHOWN]]:
                place = [int(index) for index in np.unravel_index(i, values.shape[2:])] if values.ndim > 2 else ""
                row = {"quantity": f"{name}{place}", "rhat": float(found.rhat[i]), "ess": float(found.ess[i])}
                worst.append((float(found.shortfall[i]), row))
                frozen += [row["quantity"]] * bool(np.isinf(found.rhat[i]))
        return cls(worst, frozen)

    @property
    def passed(self) -> bool:
        return all(shortfall < 1 for shortfall, _ in self.worst)


class _Driver:
    """Every decision but the one to stop early falls on a step that the seed and the settings alone decide."""

    def __init__(
        self,
        ensemble: Ensemble,
        plan: Plan,
        sampling: Sampling,
        clock: Clock,
        digest: str,
        interrupted: threading.Event,
        show: Callable[[str, float], None],
    ) -> None:
        self.ensemble, self.now, self.plan, self.sampling = ensemble, ensemble.progress, plan, sampling
        self.clock, self.digest, self.interrupted, self.show = clock, digest, interrupted, show
        self.warmup = sum(plan.warmup)
        self.capacity = next(iter(self.now.kept.values())).shape[1]
        self.next_checkpoint = clock.elapsed + _SECONDS_BETWEEN_CHECKPOINTS
        self.stopped = ""
        # A run keeps the format that it began with, which says what model it is under.
        self.format = (sampling.resumed and checkpoint.format_of(sampling.resumed)) or checkpoint.FORMAT
        self.verdict: Diagnostics | None = None
        self.kept_verdict: tuple[int, _KeptVerdict] | None = None

    def warm_up(self) -> None:
        for phase, end in enumerate(accumulate(self.plan.warmup)):
            if self.now.batch_start >= end:
                continue
            if not self._reach(end, None):
                return
            mean, variance = self.ensemble.close_batch().overall()
            if phase < len(self.plan.warmup) - 1:
                pilot = Pilot(phase, phase == len(self.plan.warmup) - 2, mean, variance)
                self.ensemble.use(*self.now.sampler.adapt(self.ensemble.state(), pilot))

    def sample(self) -> None:
        """Fill the store of draws in batches. When it is full, drop every other draw, so that memory stays bounded."""
        now = self.now
        while not self.stopped:
            closed = len(now.cells.weight)
            target = -(-(closed + 1) * self.capacity // _BATCHES)
            end = self.warmup + max(target * now.thin, now.batch_start - self.warmup + 1)
            if self.sampling.draws:
                end = min(end, self.warmup + self.capacity * now.thin)
            if not self._reach(end, self.warmup):
                return
            now.cells = now.cells.then(self.ensemble.close_batch())
            if self.sampling.draws:
                if now.drawn == self.capacity:
                    return
                continue
            if closed + 1 >= _BATCHES // 2:
                self.verdict = self._diagnose(until_failure=True)
                if self.verdict.passed and self._check_kept().passed:
                    return
            if closed + 1 == _BATCHES:
                now.cells, now.thin, now.drawn = now.cells.in_batches(_BATCHES // 2), 2 * now.thin, now.drawn // 2
                for draws in now.kept.values():
                    draws[:, : now.drawn] = draws[:, 1::2]

    def finish(self) -> Run:
        now, warmed_up = self.now, self.now.drawn > 0
        if self.stopped:
            self._save()
            with self.clock.phase("sampling"):
                self._wind_up()
        elif self.sampling.checkpoint and devices.is_writer():
            Path(self.sampling.checkpoint).unlink(missing_ok=True)
        verdict = self.verdict if self.verdict is not None and not self.stopped else self._diagnose()
        state = self.ensemble.state()
        stuck = np.flatnonzero(now.sampler.stuck(state, verdict.constant))
        verdict.rhat[stuck], verdict.ess[stuck] = np.inf, 0
        kept = self._check_kept()
        converged = verdict.passed and kept.passed and warmed_up and not (self.stopped and self.sampling.draws)
        rows = [
            (
                verdict.shortfall[i],
                {"quantity": self.plan.name(i), "rhat": float(verdict.rhat[i]), "ess": float(verdict.ess[i])},
            )
            for i in np.argsort(-verdict.shortfall, kind="stable")[:_WORST_SHOWN].tolist()
            if not verdict.constant[i] or i in stuck
        ]
        worst = [row for _, row in sorted(rows + kept.worst, key=lambda scored: -scored[0])]
        details = {
            "max_rhat": max([verdict.max_rhat, *(row["rhat"] for row in worst)]),
            "min_ess": min([verdict.min_ess, *(row["ess"] for row in worst)]),
            "chains": self.ensemble.chains,
            "draws": now.drawn,
            "thin": now.thin,
            "warmup_steps": self.warmup,
            "devices": devices.mesh_for(self.ensemble.chains).size,
            "worst": worst[:_WORST_SHOWN],
        }
        warnings = [] if converged else [self._explain(details["worst"], warmed_up)]
        if len(stuck):
            warnings.append(
                f"These never moved, though the data do not fix them: {listing(map(self.plan.name, stuck.tolist()))}."
            )
        warnings += warning_if(
            kept.frozen, f"Some chains were frozen while the others moved: {listing(kept.frozen, 3)}."
        )
        return Run(self._draws(), *now.cells.overall(), verdict, converged, now.sampler, state, warnings, details)

    def _reach(self, end: int, sampling_from: int | None) -> bool:
        """Advance to step `end`, unless the run has to stop first."""
        while self.now.step < end:
            elapsed, interrupted = devices.largest(self.clock.elapsed, self.interrupted.is_set())
            if interrupted or elapsed > self.sampling.time_limit:
                self.stopped = "was interrupted" if interrupted else "ran out of time"
                return False
            if devices.largest(elapsed > self.next_checkpoint)[0]:
                self._save()
            self.ensemble.advance(end, sampling_from)
            self._show()
        return True

    def _save(self) -> None:
        began = self.clock.elapsed
        if self.sampling.checkpoint:
            snapshot = self.ensemble.snapshot()
            if devices.is_writer():
                checkpoint.save(Path(self.sampling.checkpoint), snapshot, self.digest, self.format)
        # Saving takes at most a twentieth of the run.
        self.next_checkpoint = self.clock.elapsed + max(_SECONDS_BETWEEN_CHECKPOINTS, 20 * (self.clock.elapsed - began))

    def _wind_up(self) -> None:
        """After an early stop, count the steps of the open batch, and make sure that there are draws to report."""
        now = self.now
        if now.drawn == 0:
            began, now.thin = now.step, 1
            while now.drawn < min(2, self.capacity):
                self.ensemble.advance(now.step + 1, began)
        if now.step > now.batch_start:
            now.cells = now.cells.then(self.ensemble.close_batch())

    def _diagnose(self, until_failure: bool = False) -> Diagnostics:
        verdict = diagnose(self.now.cells, until_failure)
        # The moments have seen every step, but the results are made from the kept draws.
        verdict = verdict._replace(ess=np.minimum(verdict.ess, self.ensemble.chains * self.now.drawn))
        if verdict.passed and MONITORED in self.now.kept and self.now.drawn >= _LONG_CHAIN:
            ranked = rank_rhat(self.now.kept[MONITORED][:, : self.now.drawn])
            return verdict._replace(rhat=np.maximum(verdict.rhat, ranked))
        return verdict

    def _draws(self) -> dict[str, np.ndarray]:
        return {name: kept[:, : self.now.drawn] for name, kept in self.now.kept.items() if name != MONITORED}

    def _check_kept(self) -> "_KeptVerdict":
        if self.kept_verdict is None or self.kept_verdict[0] != self.now.step:
            draws = {name: kept for name, kept in self._draws().items() if kept.dtype != bool}
            self.kept_verdict = self.now.step, _KeptVerdict.of(draws, (self.plan.reported or dict)(draws))
        return self.kept_verdict[1]

    def _show(self) -> None:
        if self.now.step <= self.warmup:
            self.show("warming up", self.now.step / self.warmup)
        elif self.verdict is None:
            self.show("sampling", self.now.drawn / self.capacity)
        else:
            words = f"sampling: R-hat {self.verdict.max_rhat:.3f}, ESS {self.verdict.min_ess:,.0f}"
            self.show(words, 1 / self.verdict.shortfall.max())

    def _explain(self, worst: list[dict], warmed_up: bool) -> str:
        cause = f"the run {self.stopped}{'' if warmed_up else ' during warm-up'}, and " if self.stopped else ""
        names = listing(f"{row['quantity']} (R-hat {row['rhat']:.3f}, ESS {row['ess']:,.0f})" for row in worst)
        resuming = f" and {option('resume')}" if self.sampling.checkpoint else ""
        advice = f"Allow more time with {option('max_seconds')}{resuming}. {self.plan.advice}".strip()
        if self.sampling.draws and not self.stopped:
            advice = f"Ask for more draws, or leave out {option('draws')}."
        return (
            f"Not converged: {cause}R-hat must be under {MAX_RHAT} and ESS over {MIN_ESS} everywhere. "
            f"The worst: {names or 'none measured yet'}. {advice}"
        )
