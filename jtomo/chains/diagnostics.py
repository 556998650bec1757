"""R-hat and effective sample size from running moments, in memory that does not grow with the run.

Chains are pooled in a few groups, and steps in a few batches. Each (batch, group) cell holds its number of draws as
a weight, and a mean and a sum of squares for every quantity, from which both diagnostics follow.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jtomo.chains.settings import SUPERCHAINS, superchain_of

MAX_RHAT, MIN_ESS = 1.01, 400
GROUPS = 4 * SUPERCHAINS
_QUANTITIES_AT_ONCE = 4096


class Cells(NamedTuple):
    weight: Float[np.ndarray, "batch group 1"]
    mean: Float[np.ndarray, "batch group quantity"]
    squares: Float[np.ndarray, "batch group quantity"]

    @classmethod
    def of_chains(
        cls, steps: int, mean: Float[np.ndarray, "chain quantity"], squares: Float[np.ndarray, "chain quantity"]
    ) -> Self:
        """One batch, from each chain's moments over its steps. Cells keep their precision until they are merged."""
        chains = cls(np.full((1, len(mean), 1), float(steps)), mean[None], squares[None])
        return chains.pool(np.arange(len(mean)) % GROUPS, axis=1)

    def pieces(self) -> list[Self]:
        """The same cells in runs of quantities, so that working copies stay small."""
        cuts = range(_QUANTITIES_AT_ONCE, self.mean.shape[2], _QUANTITIES_AT_ONCE)
        return [
            type(self)(self.weight, *parts)
            for parts in zip(*(np.split(part, cuts, 2) for part in self[1:]), strict=True)
        ]

    def pool(self, labels: Int[np.ndarray, " cell"], axis: int) -> Self:
        """Merge the cells along an axis that have the same label."""
        if (labels == np.arange(len(labels))).all():
            return self
        if len(pieces := self.pieces()) > 1:
            weights, means, squares = zip(*(piece.pool(labels, axis) for piece in pieces), strict=True)
            return type(self)(weights[0], np.concatenate(means, 2), np.concatenate(squares, 2))
        pooled = []
        for label in np.unique(labels):
            weight, mean, squares = (part.compress(labels == label, axis).astype(float, copy=False) for part in self)
            total = weight.sum(axis, keepdims=True)
            first = mean.take([0], axis)
            # Measured from the first cell, so that a constant keeps a variance of exactly zero.
            centre = first + (weight * (mean - first)).sum(axis, keepdims=True) / total
            pooled.append((total, centre, (squares + weight * (mean - centre) ** 2).sum(axis, keepdims=True)))
        return type(self)(*(np.concatenate(parts, axis) for parts in zip(*pooled, strict=True)))

    def then(self, later: Self) -> Self:
        """In the precision of the `later` cells."""
        pairs = zip(self, later, strict=True)
        return type(self)(*(np.concatenate(pair, dtype=pair[1].dtype, casting="same_kind") for pair in pairs))

    def in_batches(self, batches: int) -> Self:
        """Merge neighbouring batches into at most this many, of nearly equal length."""
        steps = self.weight[:, 0, 0]
        return self.pool(((steps.cumsum() - steps / 2) * batches // steps.sum()).astype(int), axis=0)

    def overall(self) -> tuple[Float[np.ndarray, " quantity"], Float[np.ndarray, " quantity"]]:
        """The mean and variance over everything."""
        weight, mean, squares = self.in_batches(1).pool(np.zeros(self.weight.shape[1], int), axis=1)
        return mean[0, 0].astype(float), squares[0, 0].astype(float) / max(weight.item() - 1, 1)

    def between(self) -> Float[np.ndarray, " quantity"]:
        """The variance of the cells' means, times the draws in a cell: the variance times the autocorrelation time."""
        spread = (self.weight * (self.mean - self.overall()[0]) ** 2).sum(axis=(0, 1))
        return spread / max(self.weight.size - 1, 1)


class Diagnostics(NamedTuple):
    rhat: Float[np.ndarray, " quantity"]
    ess: Float[np.ndarray, " quantity"]
    constant: Bool[np.ndarray, " quantity"]

    @property
    def max_rhat(self) -> float:
        return float(self.rhat.max(initial=1))

    @property
    def min_ess(self) -> float:
        return float(self.ess.min(initial=np.inf))

    @property
    def shortfall(self) -> Float[np.ndarray, " quantity"]:
        """Roughly how many times longer the run must be; under 1 where a quantity has converged."""
        return np.maximum((self.rhat - 1) / (MAX_RHAT - 1), MIN_ESS / np.maximum(self.ess, 1e-9))

    @property
    def passed(self) -> bool:
        return bool((self.shortfall < 1).all())


def diagnose(cells: Cells, until_failure: bool = False) -> Diagnostics:
    """Nested R-hat (Margossian and others, 2024) over the halves of each superchain, and ESS by batch means.

    With one chain in each superchain, the first is the usual split R-hat. With `until_failure`, the quantities after
    the first that has not converged may be left out.
    """
    if len(pieces := cells.pieces()) > 1:
        verdicts = []
        for piece in pieces:
            verdicts.append(diagnose(piece))
            if until_failure and not verdicts[-1].passed:
                break
        return Diagnostics(*map(np.concatenate, zip(*verdicts, strict=True)))
    groups, draws = cells.weight.shape[1], cells.weight.sum()
    in_two = cells.in_batches(2)
    halves = in_two.pool(superchain_of(groups), axis=1)
    variance, length = halves.overall()[1], draws / halves.weight.size
    constant = variance == 0
    # Whole chains are independent whatever their autocorrelation, so they are cut only when there are too few.
    batches = in_two.in_batches(1) if groups == GROUPS else cells.in_batches(-(-GROUPS // groups))
    with np.errstate(divide="ignore", invalid="ignore"):
        within = halves.squares.sum(axis=(0, 1)) / (draws - halves.weight.size)
        rhat = np.sqrt(1 + (halves.between() / within - 1) / length)
        ess = np.minimum(draws * variance / batches.between(), draws)
    # From few cells the estimate is rough, so its lower 95% bound is taken. One cell tells nothing.
    if (freedom := batches.weight.size - 1) < GROUPS // 2 - 1:
        ess = ess * special.chdtri(freedom, 0.95) / freedom if freedom else np.zeros_like(ess)
    rhat = np.nan_to_num(rhat, nan=np.inf, posinf=np.inf).clip(min=1)
    ess = np.nan_to_num(ess, nan=0)
    return Diagnostics(np.where(constant, 1, rhat), np.where(constant, draws, ess), constant)


def rank_rhat(draws: Float[np.ndarray, "chain draw quantity"]) -> Float[np.ndarray, " quantity"]:
    """Rank-normalised, folded split R-hat (Vehtari and others, 2021), which also sees chains that differ in scale."""
    from scipy import stats  # Half a second to import, and most runs never get here.

    length = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :length], draws[:, -length:]]).transpose(2, 0, 1)
    pooled = halves.reshape(len(halves), -1)

    def rhat(values: Float[np.ndarray, "quantity draw"]) -> Float[np.ndarray, " quantity"]:
        scores = special.ndtri((stats.rankdata(values, axis=1) - 3 / 8) / (values.shape[1] + 1 / 4))
        scores = scores.reshape(halves.shape)
        within = np.maximum(scores.var(axis=2, ddof=1).mean(axis=1), 1e-12)
        return np.sqrt(1 - 1 / length + scores.mean(axis=2).var(axis=1, ddof=1) / within)

    return np.maximum(rhat(pooled), rhat(np.abs(pooled - np.median(pooled, axis=1, keepdims=True))))
