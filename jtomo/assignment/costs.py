"""The cost of a link as a function of its flow."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtomo.base.arrays import AnyArray
from jtomo.base.callable import CallableModule
from jtomo.base.errors import InputError, check_type, listing, option
from jtomo.network.graph import DelayCurves, Network

# Under a power below 1 the slope at no flow is infinite.
_EMPTY, _UNLIMITED = 1e-9, 1e15


class LinkCosts(CallableModule):
    """cost = free_flow_time × (1 + b × (flow / capacity)^power) + toll: the Bureau of Public Roads' (1964) curve.

    It is a pytree, so it can be mapped over and differentiated in. Each field is shaped (link), or is one number.

    Attributes:
        free_flow_time: The time on the empty link.
        capacity: In vehicles for the demand's period. It must be positive, and plays no part where `b` is 0.
        b: The share by which the time has risen at capacity.
        power: How sharply it rises.
        toll: What drivers count beside time, in the same unit.
    """

    free_flow_time: Float[AnyArray, " link"]
    capacity: Float[AnyArray, " #link"]
    b: Float[AnyArray, " #link"] = 0.15
    power: Float[AnyArray, " #link"] = 4.0
    toll: Float[AnyArray, " #link"] = 0.0

    @classmethod
    def of(
        cls,
        network: Network,
        *,
        period_minutes: float | None = None,
        toll_weight: float | None = None,
        distance_weight: float | None = None,
    ) -> Self:
        """The costs that a network's file states.

        Args:
            network: A network with `delays`.
            period_minutes: The length of the demand's period, to which capacities are scaled. By default, their own.
            toll_weight: The time that a unit of toll is worth. By default the file's, or 0.
            distance_weight: The time that a unit of length is worth, likewise.

        Returns:
            Costs whose fields are NumPy arrays shaped (link).
        """
        curves = delay_curves(network)
        times = np.asarray(network.times, float) * curves.time_scale
        capacity, b, power = (
            np.broadcast_to(np.asarray(field, float), times.shape)
            for field in (curves.capacities, curves.b, curves.power)
        )
        rises = (b != 0) & (power != 0) & (times > 0)
        for wrong, cause in (
            (rises & ~(capacity > 0), "a capacity of zero or less, though its time rises with flow"),
            (~((b >= 0) & (power >= 0) & (times >= 0)), "a time, b or power that is negative or missing"),
        ):
            if wrong.any():
                names = listing(np.asarray(network.links)[wrong])
                raise InputError(f"Link {names} has {cause}. Correct it, or give b as 0 for a constant time.")
        if period_minutes is not None and not 0 < period_minutes < np.inf:
            raise InputError(f"{option('period_minutes')} is {period_minutes}. Give a positive number.")
        if period_minutes is not None and curves.minutes is not None:
            capacity = capacity * period_minutes / curves.minutes
        toll = _priced("toll", curves.tolls, curves.toll_weight if toll_weight is None else toll_weight)
        toll = toll + _priced(
            "distance", curves.lengths, curves.distance_weight if distance_weight is None else distance_weight
        )
        return cls(
            np.where(power == 0, times * (1 + b), times),
            np.where((capacity > 0) & (capacity < np.inf), capacity, np.where(rises, _UNLIMITED, 1.0)),
            np.where(rises, b, 0.0),
            np.where(rises, power, 1.0),
            toll + np.zeros_like(times),
        )

    def on_host(self) -> Self:
        """With every field a NumPy array shaped (link)."""
        return jax.tree.map(lambda field: np.asarray(field, float) + np.zeros(len(self.free_flow_time)), self)

    def scaled(self, log_factors: Float[np.ndarray, "2 link"]) -> Self:
        """With the free-flow times and the capacities multiplied by the exponentials of these two rows."""
        time, capacity = np.exp(log_factors)
        return replace(self, free_flow_time=self.free_flow_time * time, capacity=self.capacity * capacity)

    def time(self, flows: Float[Array, " link"]) -> Float[Array, " link"]:
        """Each link's travel time under these flows.

        Args:
            flows: Shaped (link).

        Returns:
            The times, shaped (link).
        """
        return self.free_flow_time + self._delay(flows)

    def __call__(self, flows: Float[Array, " link"]) -> Float[Array, " link"]:
        """Each link's cost under these flows: its time and its toll.

        Args:
            flows: Shaped (link).

        Returns:
            The costs, shaped (link).
        """
        return self.time(flows) + self.toll

    def slope(self, flows: Float[Array, " link"]) -> Float[Array, " link"]:
        """The cost that one more vehicle adds."""
        return self.power * self._delay(flows) / jnp.maximum(flows, _EMPTY * self.capacity)

    def _delay(self, flows: Array) -> Array:
        load = jnp.maximum(flows / self.capacity, _EMPTY)
        return self.free_flow_time * self.b * jnp.exp(self.power * jnp.log(load))


def delay_curves(network: Network) -> DelayCurves:
    """The network's curves, refused if it has none or they are faulty."""
    check_type("network", network, Network, "Read it with jtomo.read_network.")
    if network.delays is None:
        raise InputError("The network has no capacities. Give it `delays=jtomo.network.DelayCurves(...)`.")
    if network.delays.fault is not None:
        raise InputError(network.delays.fault)
    return network.delays


def assumptions(
    network: Network, period_minutes: float | None, toll_weight: float | None, distance_weight: float | None
) -> list[str]:
    """Sentences that say for what period the capacities hold, what a cost counts, and which defaults were assumed."""
    curves = delay_curves(network)
    if curves.minutes is None:
        period = "The capacities hold for the demand's own period."
    elif period_minutes is None:
        period = (
            f"The capacities hold for {curves.minutes:g} minutes, and the demand was taken to cover as long. "
            f"If it does not, give {option('period_minutes')}."
        )
    else:
        period = (
            f"The capacities hold for {curves.minutes:g} minutes, and were scaled to the demand's {period_minutes:g}."
        )
    weights = {
        "toll": curves.toll_weight if toll_weight is None else toll_weight,
        "distance": curves.distance_weight if distance_weight is None else distance_weight,
    }
    priced = "".join(f", plus {weight:g} × {name}" for name, weight in weights.items() if weight)
    unit = curves.time_unit or "the network's own unit"
    unpriced = not weights["toll"] and curves.tolls is not None and bool((np.asarray(curves.tolls) > 0).any())
    tolls = f" Its tolls are not counted: give {option('toll_weight')} to price them." * unpriced
    return [period, f"A link's cost is its time in {unit}{priced}.{tolls}", *curves.assumed]


def _priced(what: str, amounts: np.ndarray | None, weight: float) -> np.ndarray | float:
    name = option(f"{what}_weight")
    if not 0 <= weight < np.inf:
        raise InputError(f"{name} is {weight}. Give the time that a unit of {what} is worth, from 0 up.")
    if weight == 0:
        return 0.0
    if amounts is None or not (np.asarray(amounts) >= 0).all():
        raise InputError(f"{name} needs a {what} of 0 or more for every link. Add them, or leave it out.")
    return weight * np.asarray(amounts, float)
