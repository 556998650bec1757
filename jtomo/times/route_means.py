"""What the trips say of each route's own mean, and of the spread round it."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jtomo.times.mixture.multistart import MixtureFit

_ROUNDS = 100


class RouteMeans(NamedTuple):
    """Each route's vehicles and their mean time, and the sum of squares round it with its degrees of freedom."""

    vehicles: Float[np.ndarray, " route"]
    means: Float[np.ndarray, " route"]
    squares: Float[np.ndarray, " route"]
    freedom: Float[np.ndarray, " route"]

    @classmethod
    def of(cls, fit: MixtureFit) -> Self:
        """Trips of known route count as they are. The mixture shares out the others, and discounts strays."""
        problem, size = fit.problem, len(fit.problem.routes)
        shared, shared_means, shared_squares = _shared_out(fit)
        certain = (problem.certain_route >= 0) & (not fit.law.robust)
        route, durations = problem.certain_route[certain], problem.durations[certain]
        if problem.resolution:
            # Undo `off_zero`: differences of rounded stamps are unbiased only with their zeros.
            durations = np.where(durations < problem.resolution / 2, 0, durations)
        weights = np.ones(len(route)) if problem.vehicles is None else problem.vehicles[certain]
        vehicles = np.bincount(route, weights, size) + shared
        means = (np.bincount(route, weights * durations, size) + shared * shared_means) / np.maximum(vehicles, 1e-9)
        squares = np.bincount(route, weights * (durations - means[route]) ** 2, size)
        squares = squares + shared_squares + shared * (shared_means - means) ** 2
        return cls(vehicles, means, squares, np.maximum(np.bincount(route, minlength=size) + shared - 1, 0))

    def link_variances(self, fit: MixtureFit) -> Float[np.ndarray, " link"]:
        """Fit Σ σ² + rounding to the variances within routes, by the multiplicative steps of a gamma regression.

        The mixture's own variances are round sums of link means, and so hold the routes' scatter too.
        """
        crossings, first = fit.problem.crossings, fit.links[:, 1]
        variances = np.maximum(first, 0.1 * np.median(first))
        for _ in range(_ROUNDS):
            along = crossings @ variances + fit.problem.rounding_variance
            seen, expected = crossings.T @ (self.squares / along**2), crossings.T @ (self.freedom / along)
            stepped = np.where(expected > 0, variances * seen / np.maximum(expected, 1e-300), first)
            variances = np.maximum(stepped, fit.least[:, 1])
        return variances


def _shared_out(fit: MixtureFit) -> tuple[Float[np.ndarray, " route"], ...]:
    """The number, mean and sum of squares of the trips that count only in part."""
    parts = ([part.sums[..., power] for part in fit.best.expansions] for power in range(3))
    trips, residuals, squares = fit.sums if fit.law.robust else map(fit.of_mixtures, parts)
    shift = residuals / np.maximum(trips, 1e-9)
    variances = np.maximum(squares / np.maximum(trips, 1e-9) - shift**2, 0)
    means = fit.law.parameters(*(fit.problem.crossings @ fit.links).T)[0] + shift
    if fit.law.logarithmic:
        means = np.exp(means + variances / 2)
        variances = means**2 * np.expm1(variances)
    return trips, means, trips * variances
