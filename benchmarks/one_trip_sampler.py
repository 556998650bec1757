"""Carvalho's sampler as published (section 2.3), compiled with Numba: the baseline for `benchmarks.matrix`."""

import numba
import numpy as np


@numba.njit(fastmath=True, nogil=True)
def sample(trips: np.ndarray, proportions: np.ndarray, draws: int, thin: int, seed: int) -> np.ndarray:
    """Each sweep offers every free cell one trip more or fewer, against the last row, last column and corner."""
    np.random.seed(seed)
    trips, (n, m) = trips.copy(), (trips.shape[0] - 1, trips.shape[1] - 1)
    odds = proportions * proportions[n, m] / (proportions[:, m:] * proportions[n:, :])
    kept = np.empty((draws, n + 1, m + 1), np.int32)
    for draw in range(draws):
        for _ in range(thin):
            for i in range(n):
                for j in range(m):
                    # One uniform gives both the direction and the threshold. A blocked move has a ratio of 0.
                    uniform = 2 * np.random.random()
                    if uniform < 1:
                        step = int(
                            uniform * (trips[i, j] + 1) * (trips[n, m] + 1) < odds[i, j] * trips[i, m] * trips[n, j]
                        )
                    else:
                        bar = (uniform - 1) * odds[i, j] * (trips[i, m] + 1) * (trips[n, j] + 1)
                        step = -int(bar < trips[i, j] * trips[n, m])
                    trips[i, j] += step
                    trips[n, m] += step
                    trips[i, m] -= step
                    trips[n, j] -= step
        kept[draw] = trips
    return kept
