"""What a model hands to the sampler, and the paper's two models whose weights never change."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jtomo.base.errors import InputError, option, warning_if
from jtomo.lattice.line import Weights
from jtomo.matrix.mcmc.kernel import KnownLaw, Law, weights_of
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.point.fit import fit_point, unused
from jtomo.matrix.point.joint_mode import approach_mode
from jtomo.matrix.region import Grid, Region

_ANCHOR_PASSES = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A law on the host, in double precision.

    Attributes:
        expected: About the posterior mean.
        shape: Each pair's negative binomial shape near the centre of the posterior, or None for Poisson laws.
        starts: Latent values that lie apart, each with the mean matrix that goes with it. They are used in turn.
        seed: The matrix that the totals update, at any scale.
        held: Parameters that are not sampled.
        identified: False if the data leave a parameter free, or cannot be fitted.
    """

    law: Law
    expected: Grid
    shape: Grid | None = None
    starts: list[tuple[Float[np.ndarray, " latent"], Grid]]
    seed: Grid | None = None
    held: dict[str, float] = field(default_factory=dict)
    warnings: list[str]
    identified: bool = True

    @property
    def variance(self) -> Grid:
        return self.expected if self.shape is None else self.expected * (1 + self.expected / self.shape)


def fixed_model(region: Region, options: ModelOptions) -> Model:
    """P(T) ∝ ∏ p_ij^T_ij / T_ij! (Carvalho, equation 2.3). Balancing p changes that law by a constant alone."""
    point = fit_point(region, options)
    if not (options.known or point.seed is None or region.survey is not None or region.lengths is not None):
        raise InputError(
            f"The fixed model needs proportions, which totals cannot tell. Give {option('beta')} or {option('survey')}."
        )
    calibrated = bool(point.parameters) and not options.known
    return Model(
        law=KnownLaw(weights_of(point.trips.reshape(-1, 1))),
        expected=point.trips,
        starts=[(np.zeros(0), point.trips)],
        seed=point.seed,
        held=point.parameters,
        warnings=point.warnings
        + warning_if(calibrated, "The deterrence was fitted to the lengths and then taken as exact."),
        identified=point.converged,
    )


def dirichlet_model(region: Region, options: ModelOptions) -> Model:
    """P(T) ∝ ∏ Γ(T_ij + t_ij + π) / T_ij!, Carvalho's equation 3.3 with the proportions integrated out."""
    shape = np.full(region.support.shape, options.concentration) + (0 if region.survey is None else region.survey)
    # At this saddle point the negative binomial laws below differ from those weights by zone factors alone.
    margins = region.departures.astype(float), region.arrivals.astype(float)
    expected = np.asarray(approach_mode(shape, *margins, region.support, _ANCHOR_PASSES).trips)
    dispersion = region.total / shape[region.support].sum()
    anchor = weights_of(expected.reshape(-1, 1)).anchor
    return Model(
        law=KnownLaw(Weights(dispersion * shape.reshape(-1, 1), anchor, np.full((1, 1), dispersion))),  # pyright: ignore
        expected=expected,
        shape=shape,
        starts=[(np.zeros(0), expected)],
        seed=region.survey,
        warnings=unused(region, "the dirichlet model has no deterrence", "lengths"),
    )
