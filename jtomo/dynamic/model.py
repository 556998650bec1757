"""A problem under a choice of options, set up on the host, and its linear form about given flows."""

# Modules are built from NumPy arrays here, and become JAX arrays when they are traced.
# pyright: reportArgumentType=false

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, special

from jtomo.base.counts import Learnable
from jtomo.base.errors import InputError, option
from jtomo.chains import memory
from jtomo.dynamic.data.profile import Profile, fit_profile, historical_flows, with_surges
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.state_space.design import Design
from jtomo.dynamic.state_space.layout import StateLayout, Steps, pass_cost
from jtomo.dynamic.state_space.parameters import Prior


class Linear(NamedTuple):
    """Sums of cells, as `on_state` × their period's state + `on_noise` × ε, beyond the offsets."""

    on_state: sparse.csr_array
    on_noise: sparse.csr_array


@dataclass(frozen=True, eq=False)
class DynamicModel:
    series: Series
    relative: bool
    profile: Profile
    layout: StateLayout
    steps: Steps
    prior: Prior
    growth: Float[np.ndarray, "period route"]
    # As in `Bias`, if the counts' errors have heavy tails.
    max_inflation: Float[np.ndarray, "period link"] | None = None

    @classmethod
    def of(
        cls, series: Series, model: str, transition: str, noise: Learnable, count_error: Learnable, sampled: bool
    ) -> Self:
        if noise != "learn" and (isinstance(noise, str) or not 0 < noise < np.inf):
            raise InputError(f"noise is {noise}. Give a positive variance, or learn.")
        if transition == "historical" and not series.surveyed.any():
            raise InputError(f"A historical transition comes from past route flows. Give them with {option('survey')}.")
        relative = model == "relative"
        layout = StateLayout.of(
            series, relative, sampled or not relative or transition != "diagonal" or noise != "learn"
        )
        profile, growth = fit_profile(series), np.ones(series.survey.shape)
        # In the relative model the profile already carries these ratios, and F = I keeps them.
        if transition == "historical" and not relative:
            past = historical_flows(series, profile)
            growth[1:] = past[1:] / past[:-1]
        units = np.ones(layout.sizes.deviations) if relative else profile.usual.mean(axis=0)
        learns_error = count_error == "learn" and series.error_base.any()
        prior = Prior(
            transition,
            units,
            np.array(series.dispersion),
            np.minimum(np.array(10 / np.sqrt(series.measured.sum() + series.surveyed.sum())), 1),
            None if noise == "learn" else np.array(float(noise)),
            None if learns_error else np.array(0.0 if count_error == "learn" else float(count_error)),
        )
        return cls(series, relative, profile, layout, Steps.of(series, layout), prior, growth)

    def with_heavy_tails(self, max_inflation: Float[np.ndarray, "period link"]) -> Self:
        """The model for counts that may be wild, in traffic that may surge."""
        return replace(self, max_inflation=max_inflation, profile=with_surges(self.series, self.profile))

    @property
    def work(self) -> float:
        """About how many multiplications one pass of the filter takes."""
        steps, width = self.steps.values.shape
        states = sum(self.layout.sizes)
        return pass_cost(steps, width, states) + self._dense * steps * states**3

    @property
    def heavy_tails(self) -> bool:
        return self.max_inflation is not None

    @property
    def _dense(self) -> bool:
        return self.prior.transition == "full" or self.layout.sizes.carried > 0

    def check_memory(self, chains: int) -> None:
        steps, width = self.steps.values.shape
        states = sum(self.layout.sizes)
        each = 8 * steps * ((2 + 3 * self._dense) * states**2 + 4 * width * (states + width))
        if (needed := (chains + 1) * each) > (free := memory.available()):
            fewer = f"{option('chains', free // each - 1)}, " if free // each > 1 else ""
            raise InputError(
                f"{chains} chains over {states:,} states and {steps:,} steps need about {needed / 1e9:,.1f} GB of "
                f"memory, and {free / 1e9:,.1f} GB is free. Use {fewer}fewer periods or routes, or "
                f"{option('method', 'map')} with a diagonal transition and no lags, "
                "which needs no state for each route."
            )

    @cached_property
    def scale(self) -> Float[np.ndarray, "period route"]:
        return self.profile.usual if self.relative else np.ones(self.profile.usual.shape)

    @cached_property
    def level_scale(self) -> Float[np.ndarray, "period route"]:
        """The sd of a lasting shift from the usual flow, which the surveyed periods do not share."""
        return self.scale * self.profile.level_sd * ~self.series.surveyed

    def inflation(self, design: Design) -> Float[np.ndarray, "period link"]:
        """The factor by which the heavy tails have raised the variance of each count's error."""
        base, places = self.steps.error_base, self.steps.count_places
        factors = np.divide(design.error_base, base, out=np.ones(base.shape), where=base > 0) ** 2
        return np.where(places >= 0, factors.flat[places], 1)

    def design(self, flows: Float[np.ndarray, "period route"]) -> Design:
        """The model with noise to suit flows of these sizes. The paper's model has constant noise, and ignores them."""
        sizes, (steps, width), usual = self.layout.sizes, self.steps.values.shape, self.profile.usual
        if self.relative:
            unexplained = self.profile.variance * flows**2 + (0 if sizes.levels else self.level_scale**2)
            # Without the error of rounding, a route that is always 0 would have an unbounded likelihood.
            parts = np.stack([flows, flows**2, unexplained + self.series.least_flow**2 / 3])
            offset = usual
            start = np.zeros((2, usual.shape[1]))
            volatility = _volatility(flows / usual)
        else:
            offset = np.zeros(flows.shape)
            parts = np.zeros((3, *flows.shape))
            volatility = np.ones(flows.shape)
            start = np.stack([usual[0], self.prior.units**2])
        on_state, on_noise = self.linear(self.steps.sums, self.steps.period.repeat(width))
        observed_parts = np.zeros((3, steps * width, width))
        for part, observed in zip(parts, observed_parts, strict=True):
            blocks = (on_noise @ sparse.diags_array(part.ravel()) @ on_noise.T).tocoo()
            observed[blocks.row, blocks.col % width] = blocks.data
        terms = on_noise.tocoo()
        return Design(
            sizes=sizes,
            period=self.steps.period,
            last_step=np.bincount(self.steps.period).cumsum() - 1,
            values=self.steps.values - (self.steps.sums @ offset.ravel()).reshape(steps, width),
            observation=on_state.toarray().reshape(steps, width, -1),
            variance=self.steps.variance,
            error_base=self.steps.error_base,
            noise_parts=parts,
            observed_noise_parts=observed_parts.reshape(3, steps, width, width),
            terms=np.stack(terms.coords),
            times=terms.data,
            offset=offset,
            scale=self.scale,
            loading=self.layout.loading.toarray(),
            factor_kinds=self.layout.factor_kinds,
            level_scale=self.level_scale[:, : sizes.levels],
            growth=self.growth,
            volatility=volatility,
            carry=self._carry(),
            start=start,
        )

    def linear(self, sums: sparse.csr_array, period: Int[np.ndarray, " sum"]) -> Linear:
        """Write each sum of cells in terms of the state of its own `period`."""
        sizes = self.layout.sizes
        terms = sums.tocoo()
        shape = sums.shape[0], sum(self.layout.sizes)
        scale = self.scale
        departure, route = np.divmod(terms.col, scale.shape[1])
        lag = period[terms.row] - departure

        def gather(wanted: np.ndarray, values: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
            return sparse.csr_array((values[wanted], (terms.row[wanted], columns[wanted])), shape=(shape[0], size))

        now = lag == 0
        on_state = gather(now, terms.data * scale.flat[terms.col], route, scale.shape[1]) @ self.layout.loading
        levels = terms.data * self.level_scale.flat[terms.col]
        on_state += gather(now & bool(sizes.levels), levels, sizes.deviations + route, shape[1])
        on_state += gather(~now, terms.data, self.layout.first_carried[route] + lag - 1, shape[1])
        on_state += gather(now & bool(sizes.noises), terms.data, sum(sizes[:3]) + route, shape[1])
        return Linear(on_state, gather(now & (not sizes.noises), terms.data, terms.col, scale.size))

    def _carry(self) -> Float[np.ndarray, "period carried state"]:
        """Each carried flow of a period, in terms of the state of the period before."""
        periods, routes = self.scale.shape
        layout = self.layout
        states = sum(self.layout.sizes)
        route = np.repeat(np.arange(routes), layout.longest_lags)
        lag = np.arange(states - len(route), states) - layout.first_carried[route] + 1
        period = np.arange(periods).repeat(len(route))
        cell = (period - np.tile(lag, periods)) * routes + np.tile(route, periods)
        rows = np.flatnonzero(cell >= 0)
        sums = sparse.csr_array((np.ones(len(rows)), (rows, cell[rows])), shape=(len(cell), periods * routes))
        return self.linear(sums, period - 1).on_state.toarray().reshape(periods, len(route), states)


def _volatility(ratio: Float[np.ndarray, "period route"]) -> Float[np.ndarray, "period route"]:
    """A change from a to b is L(a, b) times the change in its logarithm, where L is the logarithmic mean.

    So shocks with variance L² are those of a log-normal process. A period is expected to start halfway back to usual.
    """
    before = (1 + np.r_[ratio[:1], ratio[:-1]]) / 2
    return (before * special.exprel(np.log(ratio / before))) ** 2
