"""A survey laid out by origin and destination, with what is known of each pair."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Grid = Float[np.ndarray, "origin destination"]


class Sample(NamedTuple):
    """Trips and costs are zero outside the support, and None if there are none.

    Attributes:
        support: The pairs that can have trips.
        same: The pairs whose origin and destination are one zone.
    """

    support: Bool[np.ndarray, "origin destination"]
    same: Bool[np.ndarray, "origin destination"]
    trips: Grid | None
    costs: Grid | None


def interactions(values: Float[np.ndarray, "term origin destination"], weights: Grid) -> np.ndarray:
    """Each term less its weighted least-squares fit by origin and destination: the part that balancing cannot absorb."""
    rows = np.maximum(weights.sum(axis=1), 1e-300)
    columns = np.maximum(weights.sum(axis=0), 1e-300)
    values = values - np.einsum("tod,od->to", values, weights)[..., None] / rows[:, None]
    shares = weights / rows[:, None]
    system = np.diag(columns * (1 + 1e-11)) - weights.T @ shares
    effects = np.linalg.solve(system, np.einsum("tod,od->dt", values, weights))
    return values - effects.T[:, None, :] + (shares @ effects).T[..., None]


def spread_of(values: Float[np.ndarray, "term origin destination"], shares: Grid) -> Float[np.ndarray, " term"]:
    """The sd of each term over these shares of trips, less what origins and destinations explain. 0 if that is all."""
    spread = np.sqrt(np.tensordot(interactions(values, shares) ** 2, shares))
    return np.where(spread > 1e-7 * np.sqrt(np.tensordot(values**2, shares)), spread, 0)
