"""The parameters and their prior. Deviations are relative, so only `dispersion` has units, which the data give it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Variances that the Gibbs sampler draws are inverse gamma with this shape, whose long tail allows for bursty routes.
VARIANCE_SHAPE = 1.5
# The prior sd of artanh F_jj about artanh(memory), and of the sum of a row's other entries.
OWN_SD, CROSS_SD = 0.3, 0.3
USUAL_COUNT_ERROR = 0.05
# The median and the sd of the prior of each shared parameter: artanh of the four memories, then log of the scales.
_MEDIANS = np.r_[np.full(4, 0.6), np.log([0.15, 0.15, 0.15, 0.1, 1.0, 0.1])]
SHARED_SPREADS = np.r_[np.full(4, 0.6), 1.0, 1.0, 1.0, 1.0, 1.5, 1.0]
SHARED = len(_MEDIANS)


class Parameters(NamedTuple):
    """The paper's F and diagonal Σ, the relative error of counts, and what all routes share.

    Attributes:
        memory: The typical F_jj.
        noise_sd: The typical √Σ_jj.
        factor_memory: The autocorrelation of the overall factor, the origins' and the destinations'.
        factor_sd: Their standard deviations.
        dispersion: φ, the variance ÷ mean of a small flow.
        scatter: τ, the relative sd of a large flow from period to period.
    """

    transition: Float[Array, " route"] | Float[Array, "route route"]
    noise: Float[Array, " route"]
    count_error: Float[Array, ""]
    memory: Float[Array, ""]
    noise_sd: Float[Array, ""]
    factor_memory: Float[Array, " 3"]
    factor_sd: Float[Array, " 3"]
    dispersion: Float[Array, ""]
    scatter: Float[Array, ""]


class Prior(eqx.Module):
    """A proper prior over one unconstrained vector: the shared parameters, then those of `blocks`.

    `units` is the size of each route's deviation. `noise` and `count_error` are None if they are learned. All the
    data inform a shared parameter, so a unit step moves it by only `stride`, which keeps the curvature even.
    """

    transition: str = eqx.field(static=True)
    units: Float[Array, " route"]
    dispersion: Float[Array, ""]
    stride: Float[Array, ""]
    noise: Float[Array, ""] | None
    count_error: Float[Array, ""] | None

    @property
    def blocks(self) -> list[int]:
        """How many coordinates the count error, the noise, F's diagonal and the rest of F take."""
        routes = len(self.units)
        own = routes * (self.transition != "historical")
        cross = routes * (routes - 1) * (self.transition == "full")
        return [int(self.count_error is None), routes * (self.noise is None), own, cross]

    @property
    def size(self) -> int:
        return SHARED + sum(self.blocks)

    @property
    def cross_sd(self) -> Float[Array, "route route"]:
        return CROSS_SD / len(self.units) ** 0.5 * self.units[:, None] / self.units[None]

    def parameters(self, position: Float[Array, " size"]) -> Parameters:
        shared, error, noise, own, cross = self._split(position)
        memories = jnp.tanh(shared[:4])
        scales = jnp.exp(shared[4:])
        routes = len(self.units)
        transition = jnp.tanh(shared[0] + OWN_SD * own) if self.transition != "historical" else jnp.ones(routes)
        if self.transition == "full":
            off_diagonal = np.nonzero(~np.eye(routes, dtype=bool))
            transition = jnp.diag(transition).at[off_diagonal].set(cross * self.cross_sd[off_diagonal])
        return Parameters(
            transition,
            (scales[3] * self.units) ** 2 * jnp.exp(noise) if self.noise is None else jnp.full(routes, self.noise),
            USUAL_COUNT_ERROR * jnp.exp(error[0] / 2) if self.count_error is None else self.count_error,
            memory=memories[0] if self.transition != "historical" else jnp.ones(()),
            noise_sd=scales[3],
            factor_memory=memories[1:],
            factor_sd=scales[:3],
            dispersion=scales[4] * self.dispersion,
            scatter=scales[5],
        )

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        shared, error, noise, own, cross = self._split(position)
        normal = jnp.concatenate([(shared - _MEDIANS) / SHARED_SPREADS, own, cross])
        log_variances = jnp.r_[error, noise]
        density = -(normal**2).sum() / 2 - VARIANCE_SHAPE * (log_variances + jnp.exp(-log_variances)).sum()
        return density + self.log_stability(self.parameters(position).transition)

    def log_stability(self, transition: Array) -> Float[Array, ""]:
        """A factor of the prior that is 1 for a stable F and falls fast with its rate of growth, judged from F³²."""
        if transition.ndim == 1:
            return jnp.zeros(())
        power = transition * self.units[None] / self.units[:, None]
        for _ in range(5):
            power = power @ power
        growth = jnp.log(jnp.maximum((power**2).sum() / len(power), 1)) / 64
        return -((growth / 0.01) ** 2) / 2

    def _split(self, position: Float[Array, " size"]) -> list[Array]:
        shared, *rest = jnp.split(position, np.cumsum([SHARED, *self.blocks[:-1]]))
        return [_MEDIANS + self.stride * shared, *rest]
