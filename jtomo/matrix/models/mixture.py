"""A mixture of negative binomial laws whose weights the totals must not change.

Totals say nothing about deterrence or scatter once every zone has a factor of its own. So each step picks a component
afresh, whatever the trips, and sweeps until the trips have forgotten the one before.
"""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtomo.base.errors import option, warning_if
from jtomo.chains.variates import Stream
from jtomo.lattice.line import Weights
from jtomo.matrix.mcmc.kernel import Latent, Law, weights_of

# The share of the jump between components that may be left after a step: the aim of tuning, and the most allowed.
_AIM, _MOST_MEMORY = 0.02, 0.05
_MOST_SWEEPS = 200
# About how many steps a pilot takes over all its chains, which decides what memory it can tell from noise.
_PILOT_STEPS = 160


class Mixture(Law):
    """The latent values are the numbers of the current component and of the one before.

    Attributes:
        cost_gaps: Each component's mean cost, less that of the whole mixture.
    """

    names: ClassVar[tuple[str, ...]] = ("the mean cost's memory of the last deterrence",)

    means: Float[np.ndarray, "component cell"]
    shapes: Float[np.ndarray, " component"]
    survey: Float[np.ndarray, "cell 1"]
    values: dict[str, Float[np.ndarray, " component"]]
    cost_gaps: Float[np.ndarray, " component"]
    sweeps_a_step: Int[np.ndarray, ""]

    def weights(self, latent: Latent) -> Weights:
        component = latent[0].astype(jnp.int32)
        poisson = weights_of(jnp.asarray(self.means)[component].T)
        return poisson._replace(dispersion=poisson.mean / (jnp.asarray(self.shapes)[component][None] + self.survey))

    def update(self, stream: Stream, latent: Latent, trips: Int[Array, "cell chain"]) -> Latent:
        return jnp.concatenate([jnp.floor(stream.uniform((1,), latent.dtype) * len(self.shapes)), latent[:1]])

    def sweeps(self) -> Int[Array, ""]:
        return jnp.asarray(self.sweeps_a_step)

    def monitor(self, latent: Latent, mean_cost: Float[Array, " chain"]) -> Float[Array, "1 chain"]:
        """Its mean is the slope of the mean cost on that of the component before, which should be zero."""
        gaps = jnp.asarray(self.cost_gaps)
        now, before = gaps[latent.astype(jnp.int32)]
        return ((mean_cost - now) * before / jnp.maximum(jnp.mean(gaps**2), 1e-30))[None]

    def parameters(self, latent: Latent) -> dict[str, Array]:
        return {name: jnp.asarray(values)[latent[0].astype(jnp.int32)] for name, values in self.values.items()}

    def adapt(self, mean: np.ndarray, variance: np.ndarray) -> Self:
        """Memory fades geometrically, which gives the sweeps that bring it down to the aim."""
        if mean[0] <= _AIM or mean[0] ** 2 < 4 * variance[0] / _PILOT_STEPS:
            return self
        sweeps = np.ceil(self.sweeps_a_step * np.log(_AIM) / np.log(min(mean[0], 0.5)))
        return dataclasses.replace(self, sweeps_a_step=np.array(min(sweeps, _MOST_SWEEPS), np.int32))

    def doubts(self, mean: np.ndarray, error: np.ndarray) -> list[str]:
        warning = (
            f"Not converged: the trips lag {mean[0]:.0%} behind each new draw of the deterrence, so the intervals are "
            f"too narrow. Give {option('beta')}, {option('survey')} or {option('lengths')}."
        )
        return warning_if(mean[0] - 4 * error[0] > _MOST_MEMORY, warning)
