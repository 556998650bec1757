"""The constraints of counts that cover several periods, or short ones.

The coordinates are those of `System`. A count's row sums the flows of all its periods, and if it is noisy its true
volume is a coordinate of the first. Periods that counts tie together share a fibre.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.base.count_rows import CountRows
from jtomo.base.errors import InputError
from jtomo.flows.likelihood.constraints import Dispersion, System, conflict_words, remedy
from jtomo.flows.model import FlowModel
from jtomo.lattice.conflict import find_conflict
from jtomo.lattice.fibre import Fibre
from jtomo.lattice.product import FibreProduct
from jtomo.lattice.tilt import Laws


def system_of(model: FlowModel) -> System:
    return System(model) if model.spans is None else SpanSystem(model)


@dataclass(frozen=True, eq=False)
class _UnequalFibres(FibreProduct):
    def _part(self, number: int) -> slice:
        first = sum(fibre.matrix.shape[1] for fibre in self.fibres[:number])
        return slice(first, first + self.fibres[number].matrix.shape[1])


@dataclass(frozen=True, eq=False)
class SpanSystem(System):
    @property
    def _spans(self) -> CountRows:
        assert self.model.spans is not None
        return self.model.spans

    @cached_property
    def volume_of(self) -> Int[np.ndarray, "period volume"]:
        """The noisy count that each volume belongs to, or −1 for one that is idle."""
        first, periods = self._spans.rows.first, len(self.model.labels)
        own = [self.noisy_links[first[self.noisy_links] == period] for period in range(periods)]
        width = max(map(len, own))
        return np.array([np.pad(counts, (0, width - len(counts)), constant_values=-1) for counts in own])

    def on_volumes(self, values: Float[np.ndarray, "1 count"]) -> Float[np.ndarray, "period volume"]:
        return np.append(values[0], 0)[self.volume_of]

    @cached_property
    def product(self) -> FibreProduct:
        model, fibres = self.model, []
        totals = np.where(model.noisy, 0, model.counts.values)[0]
        for periods, counts in model.blocks:
            volume_of = self.volume_of[periods]
            flows = model.over_periods[counts][:, periods.start * model.groups : periods.stop * model.groups]
            volumes = sparse.csr_array((counts[:, None] == volume_of.ravel()).astype(np.int64))
            idle = sparse.eye_array(volume_of.size, dtype=np.int64, format="csr")[np.flatnonzero(volume_of < 0)]
            rows = (
                sparse.hstack([flows, -volumes]),
                sparse.hstack([sparse.csr_array((idle.shape[0], flows.shape[1])), idle]),
            )
            order = np.c_[
                np.arange(flows.shape[1]).reshape(len(volume_of), -1),
                flows.shape[1] + np.arange(volume_of.size).reshape(volume_of.shape),
            ]
            matrix = sparse.csr_array(sparse.vstack(rows, format="csr", dtype=np.int64))[:, order.ravel()]
            matrix.sort_indices()
            fibres.append(Fibre(matrix, np.r_[totals[counts], np.zeros(idle.shape[0])]))
        return _UnequalFibres(fibres)

    def layout(self) -> None:
        return None

    def shifted(self) -> sparse.csr_array:
        return self.model.crossings[np.unique(self._spans.link_of, return_index=True)[1]]

    def laws(self, period: int, means: Float[np.ndarray, " group"], dispersion: Dispersion, count_error: float) -> Laws:
        counts, sd = (
            np.append(part[0], 0)[self.volume_of[period]]
            for part in (self.model.counts.values, self.model.sd(count_error))
        )
        return Laws(
            np.r_[means * self.model.lengths[period], counts],
            np.r_[np.broadcast_to(dispersion, means.shape), np.zeros(len(counts))],
            np.r_[np.zeros(len(means)), np.where(sd > 0, sd, 1) ** -2],
        )

    def _block_laws(self, means: np.ndarray, dispersion: Dispersion, count_error: float) -> list[Laws]:
        each = [self.laws(period, means, dispersion, count_error) for period in range(len(self.model.labels))]
        return [Laws(*map(np.concatenate, zip(*each[periods], strict=True))) for periods, _ in self.model.blocks]

    def centres(
        self, means: np.ndarray, dispersion: Dispersion, count_error: float
    ) -> Float[np.ndarray, "period coordinate"]:
        blocks = zip(self.product.fibres, self._block_laws(means, dispersion, count_error), strict=True)
        return np.concatenate([fibre.centre(laws) for fibre, laws in blocks]).reshape(len(self.model.labels), -1)

    def starts(
        self, number: int, means: np.ndarray, dispersion: Dispersion, count_error: float, generator: np.random.Generator
    ) -> Int[np.ndarray, "start period coordinate"]:
        self.require_whole_counts()
        laws, points = self._block_laws(means, dispersion, count_error), []
        for _, block in np.ndindex(number, len(laws)):
            if (point := self.product.fibres[block].start(laws[block], generator)) is None:
                self.check(whole=True, periods=[block])
                raise InputError(f"{self.model.counts.source.name}: found no flows that meet these counts. {remedy()}")
            points.append(point)
        return np.concatenate(points).astype(np.int64).reshape(number, len(self.model.labels), -1)

    @property
    def parts(self) -> int:
        return len(self.model.blocks)

    def conflict(self, period: int, whole: bool) -> tuple[Bool[np.ndarray, "1 count"], str] | None:
        """Here `period` numbers a block of periods."""
        model, counts = self.model, self.model.counts
        periods, rows = model.blocks[period]
        exact = rows[(counts.measured & ~model.noisy)[0, rows]]
        matrix = model.over_periods[exact][:, periods.start * model.groups : periods.stop * model.groups]
        if (conflict := find_conflict(matrix, counts.values[0, exact], whole)) is None:
            return None
        where = np.isin(np.arange(len(counts.links)), exact[conflict.rows])[None]
        return where, conflict_words(counts, where, "", whole, conflict.change)

    def volume_name(self, period: int, volume: int) -> str:
        return f"link {self.model.counts.links[self.volume_of[period, volume]]}"
