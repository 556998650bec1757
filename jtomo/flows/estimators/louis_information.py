"""The complete-data likelihood of drawn flows: its maximum, and Louis's (1982) observed information.

A parameter vector holds each group's mean and then, for the negative binomial model, the dispersion.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import scipy  # `scipy.optimize` loads on use, and most runs never need it.
from jaxtyping import Float, Int
from scipy import special

LEAST_MEAN, LEAST_DISPERSION = 1e-8, 1e-3


class CompleteData:
    """Draws reduced to the distinct (group, flow) pairs in them, which are few, so that special functions are cheap."""

    def __init__(self, flows: Int[np.ndarray, "sweep period group chain"]) -> None:
        self.sweeps, self.periods, self.groups, self.chains = flows.shape
        codes, distinct = pd.factorize((flows.astype(np.int64) * self.groups + np.arange(self.groups)[:, None]).ravel())
        self.codes = codes.reshape(flows.shape)
        self.value, self.group = np.divmod(distinct, self.groups)

    @cached_property
    def weight(self) -> Float[np.ndarray, " pair"]:
        return np.bincount(self.codes.ravel()) / (self.sweeps * self.chains)

    def log_density(self, parameters: np.ndarray) -> Float[np.ndarray, " pair"]:
        mean = parameters[self.group]
        if len(parameters) == self.groups:
            return self.value * np.log(mean) - mean
        shape, dispersion = mean / parameters[-1], parameters[-1]
        rising = special.gammaln(self.value + shape) - special.gammaln(shape)
        return rising + self.value * np.log(dispersion) - (self.value + shape) * np.log1p(dispersion)

    def scores(self, parameters: np.ndarray) -> Float[np.ndarray, "kind pair"]:
        """The slope of the log density in the mean and, if there is one, in the dispersion."""
        mean = parameters[self.group]
        if len(parameters) == self.groups:
            return (self.value / mean - 1)[None]
        alpha = parameters[-1]
        own = (special.digamma(self.value + mean / alpha) - special.digamma(mean / alpha) - np.log1p(alpha)) / alpha
        return np.stack([own, ((self.value - mean) / (1 + alpha) - mean * own) / alpha])

    def score(self, parameters: np.ndarray) -> Float[np.ndarray, " parameter"]:
        own, *shared = self.scores(parameters) * self.weight
        return np.r_[np.bincount(self.group, own, self.groups), [part.sum() for part in shared]]

    def information(self, parameters: np.ndarray) -> Float[np.ndarray, "parameter parameter"]:
        """The complete-data information, by central differences of the score, which couples no two groups."""
        is_mean = np.arange(len(parameters)) < self.groups
        falls = [
            self.score(parameters * (1 - 1e-5 * moved)) - self.score(parameters * (1 + 1e-5 * moved))
            for moved in (is_mean, ~is_mean)
        ]
        information = np.diag(falls[0] / (2e-5 * parameters))
        if not is_mean.all():
            information[-1] = information[:, -1] = falls[1] / (2e-5 * parameters[-1])
        return information

    def missing_information(self, parameters: np.ndarray, chains: slice) -> Float[np.ndarray, "parameter parameter"]:
        """The score's covariance over these chains. Periods are independent, so their covariances add."""
        own, *shared = self.scores(parameters)
        missing = np.zeros((len(parameters),) * 2)
        for period in range(self.periods):
            codes = self.codes[:, period, :, chains].swapaxes(0, 1).reshape(self.groups, -1)
            missing += np.cov(np.vstack([own[codes], *(part[codes].sum(axis=0) for part in shared)]))
        return missing

    def maximum(self, parameters: np.ndarray) -> Float[np.ndarray, " parameter"]:
        """The M-step."""
        average = np.maximum(np.bincount(self.group, self.weight * self.value, self.groups) / self.periods, LEAST_MEAN)
        if len(parameters) == self.groups:
            return average
        scale = np.r_[
            np.sqrt(self.periods * average / (1 + parameters[-1]) + 1e-3), np.sqrt(self.periods * self.groups / 2)
        ]
        before = self.log_density(parameters)

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            trial = np.exp(scaled / scale)
            return float(self.weight @ (before - self.log_density(trial))), -self.score(trial) * trial / scale

        bounds = scipy.optimize.Bounds(scale * np.log(lower_bounds(self.groups, parameters)), scale * 40)
        found = scipy.optimize.minimize(
            loss, scale * np.log(parameters), jac=True, bounds=bounds, options={"maxiter": 50}
        )
        return np.exp(found.x / scale)

    def gain(self, before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
        """The rise in Q (Hazelton, equation 5), and its standard error between chains."""
        by_chain = (self.log_density(after) - self.log_density(before))[self.codes].sum(axis=(0, 1, 2)) / self.sweeps
        return by_chain.mean(), by_chain.std(ddof=1) / np.sqrt(self.chains)


def lower_bounds(groups: int, parameters: np.ndarray) -> Float[np.ndarray, " parameter"]:
    return np.where(np.arange(len(parameters)) < groups, LEAST_MEAN, LEAST_DISPERSION)
