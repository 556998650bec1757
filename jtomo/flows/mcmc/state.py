"""What the route-flow sampler carries from sweep to sweep, and the noisy counts that it reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jtomo.base.arrays import AnyArray


class FlowState(NamedTuple):
    """The chains, along the last axis.

    Attributes:
        points: For each period in turn, the flow of each group of routes and the true volume of each noisy link.
        log_means: Each group's mean. Empty for one Poisson period, where the means are integrated out.
        effects: The growth effects, if they are learned.
        log_scales: The logarithms of the `Scales`, each relative to the centre of its prior.
        sweeps: How many sweeps have been taken.
    """

    points: Int[Array, "coordinate chain"]
    log_means: Float[Array, "group chain"]
    effects: Float[Array, "effect chain"]
    log_scales: Float[Array, "scale chain"]
    sweeps: Int[Array, " chain"]


class FlowInfo(NamedTuple):
    """How many moves of the sweep changed each chain."""

    moves: Float[Array, " chain"]


class Volumes(NamedTuple):
    """The noisy counts, with the two parts of their sd. Both are 0 where a period has no such count."""

    counts: Float[AnyArray, "period volume 1"]
    fixed_sd: Float[AnyArray, "period volume 1"]
    error_base: Float[AnyArray, "period volume 1"]

    def precision(self, count_error: Float[Array, "1 #chain"]) -> Float[Array, "period volume #chain"]:
        sd = self.fixed_sd + self.error_base * count_error[None]
        return jnp.where(sd > 0, sd, 1) ** -2
