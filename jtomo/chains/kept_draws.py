"""Checks on the kept draws, for what running moments of pooled chains cannot see."""

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import fft, special

from jtomo.chains.diagnostics import Diagnostics
from jtomo.chains.settings import superchain_of

_VALUES_AT_ONCE, _FEWEST_DRAWS = 2**22, 4
# The chance that sound chains fail a check, over all of its quantities.
_FALSE_ALARM = 1e-3
# The share of a quantity's variance that may lie in chains that never moved.
_MOST_FROZEN_VARIANCE = 0.1


def diagnose_draws(draws: Real[np.ndarray, "chain draw quantity"], mixing: bool = True) -> Diagnostics:
    """R-hat and ESS, which are infinite and 0 where some chains are frozen. Without `mixing`, only that is looked for."""
    chains, length, size = draws.shape
    rhat, ess, constant = np.ones(size), np.full(size, float(chains * length)), np.zeros(size, bool)
    at_once = max(_VALUES_AT_ONCE // (chains * length), 1)
    for first in range(0, size if length >= _FEWEST_DRAWS else 0, at_once):
        part = slice(first, first + at_once)
        values = np.subtract(draws[..., part], draws[:1, :1, part], dtype=float).astype(np.float32)
        constant[part] = ~values.any(axis=(0, 1))
        values -= values.mean(axis=(0, 1), dtype=float).astype(np.float32)
        values /= np.maximum(np.abs(values).max(axis=(0, 1)), 1e-30)
        values /= np.maximum(values.std(axis=(0, 1)), 1e-30)
        if mixing:
            ess[part] /= _autocorrelation_time(values)
            rhat[part] = _nested_rhat(values, size)
        frozen = _frozen(values, size) & ~constant[part]
        rhat[part], ess[part] = np.where(frozen, np.inf, rhat[part]), np.where(frozen, 0, ess[part])
    return Diagnostics(np.where(constant, 1, rhat), np.where(constant, chains * length, ess), constant)


def _autocorrelation_time(values: Float[np.ndarray, "chain draw quantity"]) -> Float[np.ndarray, " quantity"]:
    """Geyer's (1992) initial monotone sum, about the mean of all chains, so that chains that lie apart count too."""
    length = values.shape[1]
    power = (np.abs(fft.rfft(values, 2 * length, axis=1)) ** 2).mean(axis=0)
    correlation = fft.irfft(power, axis=0)[: length - length % 2] / length
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0), axis=0)
    return np.maximum(2 * pairs.sum(axis=0) - 1, 1)


def _nested_rhat(values: Float[np.ndarray, "chain draw quantity"], quantities: int) -> Float[np.ndarray, " quantity"]:
    """Nested R-hat, beyond what independent draws reach by chance. Kept draws are too few to push that under the limit."""
    labels = superchain_of(len(values))
    cells = [half[labels == label] for half in np.array_split(values, 2, axis=1) for label in np.unique(labels)]
    sizes = np.array([cell[..., 0].size for cell in cells])
    between = sizes @ np.array([cell.mean(axis=(0, 1)) for cell in cells]) ** 2
    by_chance = special.chdtri(len(cells) - 1, _FALSE_ALARM / quantities)
    return np.sqrt(1 + np.maximum(between - by_chance, 0) / np.maximum(sizes.sum() - between, 1e-9))


def _frozen(values: Float[np.ndarray, "chain draw quantity"], quantities: int) -> Bool[np.ndarray, " quantity"]:
    """Whether some chains never moved, though the others move so freely that this is no chance, or far from the mean."""
    chains, length, _ = values.shape
    moves = (values[:, 1:] != values[:, :-1]).sum(axis=1)
    still = moves == 0
    # A rare value leaves most chains where they are, and those that do move, move seldom.
    rate = (moves.sum(axis=0) / np.maximum((~still).sum(axis=0), 1) - 2).clip(0) / (length - 1)
    expected = (1 - rate) ** ((length - 1) / 2)
    too_many = special.bdtrc(still.sum(axis=0) - 1, chains, expected) < _FALSE_ALARM / quantities
    far = (still * values[:, 0] ** 2).mean(axis=0) > _MOST_FROZEN_VARIANCE
    return too_many & still.any(axis=0) & ((rate > 0.5) | far)
