"""Trip matrices drawn from the gravity model."""

from typing import NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jtomo.chains.keys import Seed, as_key
from jtomo.matrix.point.gravity import Deterrence, gravity


class SimulatedMatrix(NamedTuple):
    """A matrix, its own totals, and whether the gravity matrix behind it met the expected ones."""

    trips: Int[Array, "origin destination"]
    departures: Int[Array, " origin"]
    arrivals: Int[Array, " destination"]
    converged: Bool[Array, ""]


def simulate(
    key: Seed,
    costs: ArrayLike,
    departures: Float[ArrayLike, " origin"],
    arrivals: Float[ArrayLike, " destination"],
    parameters: ArrayLike,
    deterrence: Deterrence = "exponential",
) -> SimulatedMatrix:
    """Independent Poisson trips round the gravity matrix. Given their totals, they follow Carvalho's equation 2.3.

    Args:
        key: A seed, or a JAX key.
        costs: As for `gravity`.
        departures: The expected row totals, shaped (origin). Scale both totals down to draw a survey.
        arrivals: The expected column totals, shaped (destination).
        parameters: As for `gravity`.
        deterrence: As for `gravity`.

    Returns:
        `trips`, shaped (origin, destination); its `departures` and `arrivals`; and `converged`, as for `gravity`.
    """
    expected = gravity(costs, departures, arrivals, parameters, deterrence)
    trips = jax.random.poisson(as_key(key), jax.lax.stop_gradient(expected.trips))
    return SimulatedMatrix(trips, trips.sum(axis=1), trips.sum(axis=0), expected.converged)
