"""Student t errors of the counts, as normal errors whose variances are fitted one by one."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jtomo.dynamic.data.bias import TAIL
from jtomo.dynamic.state_space.design import Design, Smoothed

# A t error is normal with its variance times an inverse gamma factor. This is that law, on a grid of logarithms.
_FACTORS = np.geomspace(0.1, 1e8, 48)
_LOG_PRIOR = -TAIL / 2 * (np.log(_FACTORS) + 1 / _FACTORS)


def inflation(
    design: Design, smoothed: Smoothed, count_error: float, base: Float[np.ndarray, "step width"]
) -> Float[np.ndarray, "step width"]:
    """The factor on each count's variance at which a normal error moves the flows as far as a t error would.

    All the other data predict a count with a miss d and a variance s². With σ = `count_error` × `base`, the factor f
    solves 1 / (s² + f σ²) = E[1 / (s² + λ σ²) | d], as in expectation propagation (Minka, 2001) for the mean alone.
    """
    steps = np.flatnonzero(base.any(axis=1))
    period, observation = design.period[steps], design.observation[steps]
    precision = np.linalg.inv(smoothed.errors[steps])
    left = np.nan_to_num(design.values[steps]) - np.einsum("swn,sn->sw", observation, smoothed.states.mean[period])
    weighted = precision @ observation
    explained = ((weighted @ smoothed.states.covariance[period]) * weighted).sum(axis=2)
    own = np.diagonal(precision, axis1=1, axis2=2)
    heavy = base[steps] > 0
    spread = 1 / np.maximum(own - explained, 1e-9 * own)[heavy]
    miss = np.einsum("svw,sw->sv", precision, left)[heavy] * spread
    others = np.maximum(spread - (count_error * np.asarray(design.error_base)[steps][heavy]) ** 2, 0)
    usual = (count_error * base[steps][heavy]) ** 2
    totals = others[:, None] + usual[:, None] * _FACTORS
    shares = special.softmax(_LOG_PRIOR - (np.log(totals) + miss[:, None] ** 2 / totals) / 2, axis=1) / totals
    factors = np.ones(base.shape)
    factors[base > 0] = shares @ _FACTORS / shares.sum(axis=1)
    return factors


def corroborated(
    factors: Float[np.ndarray, "step width"],
    max_inflation: Float[np.ndarray, "step width"],
    base: Float[np.ndarray, "step width"],
) -> Float[np.ndarray, "step width"]:
    """Traffic has heavy tails too, so counts that surprise the model together are believed.

    A count that others check keeps within its `max_inflation`. Any other is judged against the median of its period.
    """
    ordered = np.sort(np.where(base > 0, factors, np.inf), axis=1)
    middle = np.maximum((base > 0).sum(axis=1, keepdims=True) - 1, 0) // 2
    beyond_others = factors / np.take_along_axis(ordered, middle, axis=1)
    return np.minimum(factors, np.where(np.isfinite(max_inflation), max_inflation, np.maximum(beyond_others, 1)))
