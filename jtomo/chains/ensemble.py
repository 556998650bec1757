"""Chains in motion: their arrays on the devices, and their record on the host."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Key, PyTree

from jtomo.base.clock import Clock
from jtomo.chains import devices
from jtomo.chains.blocks import MONITORED, Block, Moments, run_block
from jtomo.chains.checkpoint import Progress
from jtomo.chains.diagnostics import Cells
from jtomo.chains.sampler import Sampler
from jtomo.chains.variates import key_words

_SECONDS_A_BLOCK = 0.5


class Ensemble:
    """Advances a `Progress` block by block. Blocks are cut by the clock, which never changes a draw."""

    def __init__(self, progress: Progress, key: Key[Array, ""], slots: int, clock: Clock) -> None:
        self.progress = progress
        self.chains = len(progress.moments.mean)
        self._key = np.asarray(key_words(key))
        self._slots = slots
        self._clock = clock
        self._mesh = devices.mesh_for(self.chains)
        self._numbers = devices.place(np.arange(self.chains, dtype=np.int32), self._mesh, 0)
        self._moments = devices.place(progress.moments, self._mesh, 0)
        self._steps_a_block = 1
        self.use(progress.sampler, progress.state)

    def use(self, sampler: Sampler, state: PyTree) -> None:
        """Go on with this kernel, from this state."""
        self.progress.sampler = sampler
        self._sampler = devices.place(sampler, self._mesh, None)
        self._state = devices.place(state, self._mesh, sampler.chain_axis)
        with self._clock.phase("compile"):
            jax.block_until_ready(self._run([self.progress.step], []))

    def advance(self, until: int, sampling_from: int | None) -> None:
        """Take one block of steps towards step `until`, keeping every `thin`-th after `sampling_from`."""
        now, began = self.progress, time.perf_counter()
        end = min(until, now.step + self._steps_a_block)
        due = (
            range(0) if sampling_from is None else range(sampling_from + (now.drawn + 1) * now.thin, end + 1, now.thin)
        )
        due = due[: self._slots]
        edges = [now.step, *due] if len(due) == self._slots else [now.step, *due, end]
        state, self._moments, draws = jax.block_until_ready(self._run(edges, [True] * len(due)))
        # XLA returns empty arrays without their sharding, which would compile the block a second time.
        self._state = jax.tree.map(lambda new, old: new if new.size else old, state, self._state)
        if due:
            for name, values in devices.fetch(draws, self.chains, 1).items():
                now.kept[name][:, now.drawn : now.drawn + len(due)] = values[: len(due)].swapaxes(0, 1)
        (seconds,) = devices.largest(time.perf_counter() - began)
        affordable = (edges[-1] - now.step) * _SECONDS_A_BLOCK / seconds
        self._steps_a_block = int(min(max(affordable, 1), 16 * self._steps_a_block))
        now.step, now.drawn = edges[-1], now.drawn + len(due)

    def close_batch(self) -> Cells:
        """The moments since the last call."""
        now = self.progress
        moments = devices.fetch(self._moments, self.chains, 0)
        self._moments = devices.place(Moments(*map(np.zeros_like, moments)), self._mesh, 0)
        steps = now.step - now.batch_start
        now.batch_start = now.step
        return Cells.of_chains(steps, *moments)

    def state(self) -> PyTree:
        return devices.fetch(self._state, self.chains, self.progress.sampler.chain_axis)

    def snapshot(self) -> Progress:
        return dataclasses.replace(
            self.progress, state=self.state(), moments=devices.fetch(self._moments, self.chains, 0)
        )

    def _run(self, edges: list[int], keep: list[bool]) -> Any:
        block = Block(
            self._key,
            np.array(self.progress.batch_start, np.int32),
            np.array(edges + edges[-1:] * (self._slots + 1 - len(edges)), np.int32),
            np.array(keep + [False] * (self._slots - len(keep))),
        )
        ranked = MONITORED in self.progress.kept
        return run_block(self._sampler, block, self._numbers, self._state, self._moments, self._mesh, ranked)
