"""Trips in groups that share their candidate routes, each group with its durations in order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from jtomo.times.problem import TimeProblem

_SD_PER_MAD = 1.4826


@dataclass(frozen=True, eq=False)
class Groups:
    """`trips` are positions in the problem, sorted by group and then by duration. `routes` is padded with -1."""

    routes: Int[np.ndarray, "group candidate"]
    group_of: Int[np.ndarray, " trip"]
    durations: Float[np.ndarray, " trip"]
    trips: Int[np.ndarray, " trip"]

    @classmethod
    def known(cls, problem: TimeProblem) -> Self:
        """A group for each route that some trips certainly took."""
        return cls._by(problem, problem.certain_route, np.arange(len(problem.routes))[:, None])

    @classmethod
    def unknown(cls, problem: TimeProblem) -> Self:
        """A group for each pair that has trips of unknown route."""
        return cls._by(problem, np.where(problem.certain_route < 0, problem.pair_of, -1), problem.candidates)

    @classmethod
    def _by(cls, problem: TimeProblem, labels: Int[np.ndarray, " trip"], routes: Int[np.ndarray, "label k"]) -> Self:
        trips = np.flatnonzero(labels >= 0)
        trips = trips[np.argsort(problem.durations[trips])]
        # With a small type, NumPy's stable sort is a radix sort.
        trips = trips[np.argsort(labels[trips].astype(np.min_scalar_type(len(routes))), kind="stable")]
        present = np.bincount(labels[trips], minlength=len(routes)) > 0
        width = (routes[present] >= 0).sum(axis=1).max(initial=1)
        return cls(routes[present, :width], (np.cumsum(present) - 1)[labels[trips]], problem.durations[trips], trips)

    @cached_property
    def sizes(self) -> Int[np.ndarray, " group"]:
        return np.bincount(self.group_of, minlength=len(self.routes))

    @cached_property
    def firsts(self) -> Int[np.ndarray, " group"]:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def medians(self) -> Float[np.ndarray, " group"]:
        return self.quantiles(0.5)[:, 0]

    def quantiles(self, levels: Any, values: Float[np.ndarray, " trip"] | None = None) -> Float[np.ndarray, "group k"]:
        """Of the durations, or of `values` that rise with them."""
        values = self.durations if values is None else values
        places = self.firsts[:, None] + levels * (self.sizes[:, None] - 1)
        return (values[np.floor(places).astype(int)] + values[np.ceil(places).astype(int)]) / 2

    def robust_spreads(self, values: Float[np.ndarray, " trip"] | None = None) -> Float[np.ndarray, " group"]:
        """The standard deviation that the quartiles imply."""
        return np.diff(self.quantiles(np.array([0.25, 0.75]), values))[:, 0] / 2 * _SD_PER_MAD


def moments(
    labels: Int[np.ndarray, " value"], values: Float[np.ndarray, " value"], size: int = 0
) -> tuple[Float[np.ndarray, " label"], Float[np.ndarray, " label"], Float[np.ndarray, " label"]]:
    """The number, mean and variance of the values with each label."""
    counts = np.bincount(labels, minlength=size).astype(float)
    means = np.bincount(labels, values, size) / np.maximum(counts, 1)
    return counts, means, np.bincount(labels, (values - means[labels]) ** 2, size) / np.maximum(counts, 1)
