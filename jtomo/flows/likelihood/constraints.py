"""The counts as constraints on whole numbers.

Each period has a coordinate for each group's flow, and one for the true volume of each link whose count has an error.
An exact count gives the row Ax = y. A noisy one gives Ax − v = 0, with a normal weight on v.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.base.counts import Counts
from jtomo.base.errors import InputError, listing, option
from jtomo.flows.model import FlowModel
from jtomo.lattice.conflict import find_conflict
from jtomo.lattice.fibre import Fibre
from jtomo.lattice.product import FibreProduct
from jtomo.lattice.schedule import Layout
from jtomo.lattice.tilt import Laws

Dispersion = Float[np.ndarray, " group"] | float


def remedy() -> str:
    return f"Correct the counts, or allow for their errors with {option('count_error', 0.05)}."


def conflict_words(
    counts: Counts, where: Bool[np.ndarray, "period link"], when: str, whole: bool, change: float
) -> str:
    names = listing((f"{counts.links[link]} ({counts.values[t, link]:.12g})" for t, link in np.argwhere(where)), 40)
    return (
        f"no {'whole-number ' * whole}route flows can give the counts on links {names}{when}. "
        f"They conflict by {change:.10g}: that is the least total change that would reconcile them."
    )


@dataclass(frozen=True, eq=False)
class System:
    model: FlowModel

    @cached_property
    def noisy_links(self) -> Int[np.ndarray, " volume"]:
        return np.flatnonzero(self.model.noisy.any(axis=0))

    def on_volumes(self, values: Float[np.ndarray, "period link"]) -> Float[np.ndarray, "period volume"]:
        return values[:, self.noisy_links]

    def volume_name(self, period: int, volume: int) -> str:
        counts = self.model.counts
        when = f" in period {counts.periods[period]}" if self.model.periods > 1 else ""
        return f"link {counts.links[self.noisy_links[volume]]}{when}"

    @property
    def parts(self) -> int:
        """How many fibres there are."""
        return self.model.periods

    @cached_property
    def product(self) -> FibreProduct:
        model, fibres = self.model, []
        volumes = sparse.eye_array(model.incidence.shape[0], dtype=np.int64, format="csr")[:, self.noisy_links]
        for counts, measured, noisy in zip(model.counts.values, model.counts.measured, model.noisy, strict=True):
            rows = sparse.hstack([model.incidence, -volumes.multiply(noisy[:, None])], format="csr")[measured]
            # A volume that this period does not use is held at zero.
            idle = sparse.hstack([0 * model.incidence, volumes], format="csr")[
                self.noisy_links[~noisy[self.noisy_links]]
            ]
            matrix = sparse.csr_array(sparse.vstack([rows, idle], format="csr", dtype=np.int64))
            matrix.eliminate_zeros()
            fibres.append(Fibre(matrix, np.r_[np.where(noisy, 0, counts)[measured], np.zeros(idle.shape[0])]))
        return FibreProduct(fibres)

    @property
    def usual_flows(self) -> Float[np.ndarray, " group"]:
        """The prior as it was given, which the counts have no say in."""
        return self.model.grouped(self.model.prior) / self.model.rescale

    @property
    def usual_points(self) -> Float[np.ndarray, " coordinate"]:
        return np.r_[self.usual_flows, (self.model.incidence @ self.usual_flows)[self.noisy_links]]

    def layout(self) -> Layout | None:
        """A shape for the sweep that depends on the routes and the prior alone, so that new counts reuse the compiled code."""
        return self.product.layout(self.usual_points)

    def shifted(self) -> sparse.csr_array:
        """The rows that a shift of every period must keep at zero. A volume may move if its detector has a bias."""
        model = self.model
        if model.bias_base is None:
            return model.incidence
        volumes = sparse.eye_array(len(model.bias_base), dtype=np.int64, format="csr")[:, self.noisy_links]
        held = sparse.hstack([0 * model.incidence, volumes], format="csr")[self.noisy_links]
        rows = sparse.hstack([model.incidence, -volumes]), held[model.bias_base[self.noisy_links] == 0]
        matrix = sparse.csr_array(sparse.vstack(rows, format="csr", dtype=np.int64))
        matrix.eliminate_zeros()
        return matrix

    def laws(self, period: int, means: Float[np.ndarray, " group"], dispersion: Dispersion, count_error: float) -> Laws:
        counts = np.nan_to_num(self.model.corrected[period, self.noisy_links])
        sd = self.model.sd(count_error)[period, self.noisy_links]
        if np.ndim(dispersion):
            dispersion = np.r_[dispersion, np.zeros(len(counts))]
        return Laws(np.r_[means, counts], dispersion, np.r_[np.zeros(len(means)), np.where(sd > 0, sd, 1) ** -2])

    def centres(
        self, means: np.ndarray, dispersion: Dispersion, count_error: float
    ) -> Float[np.ndarray, "period coordinate"]:
        """Real flows and volumes that meet each period's counts, near their conditional means."""
        fibres = enumerate(self.product.fibres)
        return np.array([fibre.centre(self.laws(period, means, dispersion, count_error)) for period, fibre in fibres])

    def starts(
        self, number: int, means: np.ndarray, dispersion: Dispersion, count_error: float, generator: np.random.Generator
    ) -> Int[np.ndarray, "start period coordinate"]:
        """Whole-number points that lie apart. Counts that no such point meets are refused."""
        self.require_whole_counts()
        starts = np.zeros((number, self.model.periods, self.model.groups + len(self.noisy_links)), np.int64)
        fibres = enumerate(self.product.fibres)
        supply = [
            fibre.starts(self.laws(period, means, dispersion, count_error), generator) for period, fibre in fibres
        ]
        for start, period in np.ndindex(starts.shape[:2]):
            point = next(supply[period])
            if point is None:
                self.check(whole=True, periods=[period])
                raise InputError(f"{self.model.counts.source.name}: found no flows that meet these counts. {remedy()}")
            starts[start, period] = point
        return starts

    def require_whole_counts(self) -> None:
        counts = self.model.counts
        if (fractional := counts.measured & ~self.model.noisy & (np.nan_to_num(counts.values) % 1 != 0)).any():
            value = counts.values[fractional][0]
            raise counts.error(fractional, f"an exact count must be a whole number, not {value}. {remedy()}")

    def check(self, whole: bool, periods: list[int] | None = None) -> None:
        """Refuse exact counts that contradict each other."""
        for period in range(self.parts) if periods is None else periods:
            if (found := self.conflict(period, whole)) is not None:
                raise self.model.counts.error(found[0], f"{found[1]} {remedy()}")

    def conflict(self, period: int, whole: bool) -> tuple[Bool[np.ndarray, "period link"], str] | None:
        """A smallest set of exact counts that no flows can meet, and the words for it."""
        counts = self.model.counts
        exact = np.flatnonzero(counts.measured[period] & ~self.model.noisy[period])
        conflict = find_conflict(self.model.incidence[exact], counts.values[period, exact], whole)
        if conflict is None:
            return None
        where = np.zeros(counts.values.shape, bool)
        links = exact[conflict.rows]
        where[period, links] = True
        when = f" in period {counts.periods[period]}" if self.model.periods > 1 else ""
        return where, conflict_words(counts, where, when, whole, conflict.change)
