"""What the route-flow sampler carries from sweep to sweep, and the noisy counts that it reads."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jtomo.base.arrays import AnyArray
from jtomo.flows.model import FlowModel


class FlowState(NamedTuple):
    """The chains, along the last axis.

    Attributes:
        points: For each period in turn, the flow of each group of routes and the true volume of each noisy link.
        log_means: Each group's mean. Empty for one Poisson period, where the means are integrated out.
        effects: The growth effects, if they are learned.
        log_scales: The logarithms of the `Scales`, each relative to the centre of its prior.
        sweeps: How many sweeps have been taken.
        biases: Each noisy link's bias in vehicles, where biases are learned.
    """

    points: Int[Array, "coordinate chain"]
    log_means: Float[Array, "group chain"]
    effects: Float[Array, "effect chain"]
    log_scales: Float[Array, "scale chain"]
    sweeps: Int[Array, " chain"]
    biases: Float[Array, "volume chain"] | None = None


class FlowInfo(NamedTuple):
    """How many moves of the sweep changed each chain."""

    moves: Float[Array, " chain"]


class Excess(NamedTuple):
    """The prior's variance over its mean, as `FlowModel.excess` gives it, for scales that differ between chains."""

    sizes: Float[AnyArray, "class 1"]
    known: Float[AnyArray, "class 1"]

    @classmethod
    def of(cls, model: FlowModel, dtype: type) -> Self | None:
        if model.sizes is None or model.known_excess is None:
            return None
        return cls(model.sizes[:, None].astype(dtype), model.known_excess[:, None].astype(dtype))

    def __call__(self, weight: Float[Array, "..."], scatter: Float[Array, "..."]) -> Float[Array, "class #chain"]:
        return 1 / weight + scatter**2 * self.sizes + self.known


class Volumes(NamedTuple):
    """The noisy counts, with the two parts of their sd. Both are 0 where a period has no such count."""

    counts: Float[AnyArray, "period volume 1"]
    fixed_sd: Float[AnyArray, "period volume 1"]
    error_base: Float[AnyArray, "period volume 1"]
    bias_sd: Float[AnyArray, "volume 1"] | None = None

    @property
    def measured(self) -> Bool[Array, "period volume 1"]:
        return jnp.asarray(self.fixed_sd + self.error_base > 0)

    def less(self, biases: Float[Array, "volume chain"] | None) -> Float[Array, "period volume #chain"]:
        return self.counts if biases is None else self.counts - self.measured * biases[None]

    def precision(self, count_error: Float[Array, "1 #chain"]) -> Float[Array, "period volume #chain"]:
        sd = self.fixed_sd + self.error_base * count_error[None]
        return jnp.where(sd > 0, sd, 1) ** -2
