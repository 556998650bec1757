"""The mean of the flows and the variance of sums of them: from the smoother at the mode, or from draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from jtomo.dynamic.inference.map import Mode
from jtomo.dynamic.model import DynamicModel

_VALUES_AT_ONCE = 2**23


class Moments(NamedTuple):
    """`variance` takes sums of unsurveyed cells, with the same number of rows for each period in turn."""

    mean: Float[np.ndarray, "period route"]
    variance: Callable[[sparse.csr_array], Float[np.ndarray, " sum"]]

    def widened(self, shifts: Float[np.ndarray, "cell source"]) -> "Moments":
        """With the further covariance `shifts` × `shifts`ᵀ."""
        return Moments(self.mean, lambda sums: self.variance(sums) + ((sums @ shifts) ** 2).sum(axis=1))


def at_mode(model: DynamicModel, mode: Mode) -> Moments:
    """Given a period's state s, its counts y = H s + G ε + error tell about ε through the gain D Gᵀ R⁻¹."""
    design = mode.design
    periods, routes = mode.design.scale.shape
    width = mode.design.values.shape[1]
    (means, covariances), _, _, noise, errors = mode.smoothed
    first = np.searchsorted(design.period, np.arange(periods))
    rows = (first[:, None] * width + np.arange(width)).ravel()
    counted = model.linear(model.steps.sums[rows], np.arange(periods).repeat(width)).on_noise
    cross = sparse.csr_array(sparse.diags_array(noise.ravel()) @ counted.T)
    whiteners = linalg.solve_triangular(np.linalg.cholesky(errors[first]), np.eye(width), lower=True)
    observation = whiteners @ design.observation[first]
    left = np.einsum("tij,tj->ti", whiteners, np.nan_to_num(design.values[first]))
    left -= np.einsum("tin,tn->ti", observation, means)

    cells = sparse.eye_array(periods * routes, format="csr")
    period = np.arange(periods).repeat(routes)
    on_state = model.linear(cells, period).on_state.tocoo()
    mean = np.bincount(on_state.row, on_state.data * means[period[on_state.row], on_state.col], len(period))
    mean += design.offset.ravel() + cross @ np.einsum("tij,ti->tj", whiteners, left).ravel()

    def variance(sums: sparse.csr_array) -> np.ndarray:
        size = sums.shape[0] // periods
        on_state, on_noise = model.linear(sums, np.arange(periods).repeat(size))
        shared = on_noise @ cross
        variances = (on_noise.power(2) @ noise.ravel()).reshape(periods, size)
        for t in range(periods):
            own = slice(t * size, (t + 1) * size)
            gain = shared[own, t * width : (t + 1) * width] @ whiteners[t].T
            loading = on_state[own].toarray() - gain @ observation[t]
            variances[t] += ((loading @ covariances[t]) * loading).sum(axis=1) - (gain**2).sum(axis=1)
        return np.maximum(variances.ravel(), 0)

    return Moments(mean.reshape(periods, routes), variance)


def of_draws(flows: Float[np.ndarray, "chain draw period route"]) -> Moments:
    mean = flows.mean(axis=(0, 1))
    draws = flows.reshape(-1, mean.size)

    def variance(sums: sparse.csr_array) -> np.ndarray:
        pieces = np.array_split(draws, -(-draws.size // _VALUES_AT_ONCE))
        squares = [((sums @ (piece - mean.ravel()).T) ** 2).sum(axis=1) for piece in pieces]
        return np.sum(squares, axis=0) / max(len(draws) - 1, 1)

    return Moments(mean, variance)
