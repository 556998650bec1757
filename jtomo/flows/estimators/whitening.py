"""Coordinates in which the posterior of the group means is nearly a standard normal."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jtomo.base.arrays import AnyArray
from jtomo.base.linear import gram
from jtomo.flows.estimators.empirical_bayes import HyperFit
from jtomo.flows.likelihood.incidence import AnyIncidence
from jtomo.flows.likelihood.linearised import Linearised
from jtomo.flows.model import FlowModel


class Whitening(eqx.Module):
    """A square root of the posterior covariance, as a diagonal corrected in the space of the links."""

    scale: Float[AnyArray, " group"]
    loading: Float[AnyArray, " group"]
    core: Float[AnyArray, "link link"]

    @classmethod
    def of(cls, around: Linearised, scale: Float[np.ndarray, " group"], slope: Float[np.ndarray, " group"]) -> Self:
        """For coordinates with the prior sd `scale`, in which the groups' means have this slope."""
        values, vectors = np.linalg.eigh(around.precisions.sum(axis=0))
        root = vectors * np.sqrt(np.maximum(values, 0))
        gains, axes = np.linalg.eigh(root.T @ gram(around.model.incidence, (scale * slope) ** 2) @ root)
        shrink = np.sqrt(1 + np.maximum(gains, 0))
        return cls(scale, scale * slope, -(root @ axes) / (shrink * (1 + shrink)) @ (root @ axes).T)

    def __call__(self, incidence: AnyIncidence, white: Float[Array, " group"]) -> Float[Array, " group"]:
        through_links = incidence.transposed_times(self.core @ incidence.times(self.loading * white))
        return self.scale * (white + self.loading * through_links)


def linearised_at(model: FlowModel, hyper: HyperFit, means: Float[np.ndarray, " group"]) -> Linearised:
    centre = hyper.around.centre
    return Linearised(model, hyper.scales, centre, model.shared_out(means, centre))
