"""What the hierarchical model believes of a line before any survey."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jtomo.matrix.region import Grid, Region

# Single stops differ more than zones do, so the scatter is larger: from 0.35 to 1.4 with 95% probability.
_SCATTER, _SCATTER_LOG_SD = 0.7, 0.35


def walking(region: Region) -> Grid:
    """Short trips are often walked: the log of 1 − exp(−stops ridden)."""
    return np.log1p(-np.exp(-np.maximum(region.columns - region.rows[:, None], 1.0)))


def shapes(count: int) -> Float[np.ndarray, " component"]:
    """Even quantiles of κ, the inverse square of the scatter."""
    return np.exp(2 * _SCATTER_LOG_SD * special.ndtri((np.arange(count) + 0.5) / count)) / _SCATTER**2


def centred(region: Region, mean: Grid, shape: float) -> Grid:
    """Means that give about `mean` once the totals are held.

    Holding them takes a share h / κ from a pair of leverage h, by the skew term of the Edgeworth series.
    """
    variance, rows = mean * (1 + mean / shape), len(mean)
    totals = np.block([[np.diag(variance.sum(axis=1)), variance], [variance.T, np.diag(variance.sum(axis=0))]])
    sd = np.sqrt(np.diag(totals))
    inverse = np.linalg.inv(totals / np.outer(sd, sd) + 1e-9 * np.eye(len(sd))) / np.outer(sd, sd)
    own = np.diag(inverse)
    leverage = variance * (own[:rows, None] + own[rows:] + 2 * inverse[:rows, rows:])
    return region.balanced(np.log(np.maximum(mean, 1e-300)) + np.log1p(leverage.clip(0, 1) / shape))
