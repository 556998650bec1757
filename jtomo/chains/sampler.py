"""What a model gives the driver."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Key, PyTree

T = TypeVar("T")


@dataclass(frozen=True)
class Host(Generic[T]):
    """A static field for what only `adapt` and `stuck` read. All are equal, so new contents never cause a new trace."""

    value: T = field(compare=False, repr=False)


class Pilot(NamedTuple):
    """What one phase of warm-up saw of the monitored quantities, pooled over the chains."""

    phase: int
    last: bool
    mean: Float[np.ndarray, " quantity"]
    variance: Float[np.ndarray, " quantity"]


class Sampler(eqx.Module):
    """A Markov kernel over a batch of chains.

    Every leaf of a state is a numeric array with the chains along `chain_axis`. A chain's next state depends on its
    own key and state alone, which is what makes the draws the same on any number of devices.
    """

    chain_axis: ClassVar[int] = 0

    @abstractmethod
    def step(self, keys: Key[Array, " chain"], state: Any) -> tuple[Any, PyTree]:
        """The next state, and information about the step."""

    @abstractmethod
    def monitor(self, state: Any) -> Float[Array, "chain quantity"]:
        """The quantities that must converge. It runs after every step, so it should be cheap."""

    @abstractmethod
    def draw(self, keys: Key[Array, " chain"], state: Any) -> dict[str, Array]:
        """The arrays to keep, with the chains first. It runs for kept draws only."""

    def adapt(self, state: Any, pilot: Pilot) -> tuple[Self, Any]:
        """Tune the kernel on the host after a phase of warm-up. Change arrays only; new shapes compile again."""
        return self, state

    def stuck(self, state: Any, constant: Bool[np.ndarray, " quantity"]) -> Bool[np.ndarray, " quantity"]:
        """Of the quantities that never changed, those that should have. The rest are fixed by the data."""
        return constant
