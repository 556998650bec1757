"""The inverse of the observed information at a fit."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, sparse

from jtomo.base.linear import quadratic_forms
from jtomo.times.mixture.multistart import MixtureFit
from jtomo.times.mixture.panels import Panel


class Information(NamedTuple):
    """The covariance of the link means, and how many standard errors each route's share lies above zero."""

    covariance: Float[np.ndarray, "link link"]
    share_scores: Float[np.ndarray, " route"]


class _Eliminated(NamedTuple):
    """A panel's information about the links when its weights are unknown, and how the weights' errors follow theirs."""

    information: sparse.csr_array
    response: sparse.csr_array
    own_variance: Float[np.ndarray, " slot"]


def invert_information(fit: MixtureFit) -> Information:
    """Variances and weights on their bounds are held there."""
    weights, size = fit.best.point.weights, len(fit.links)
    parts = [
        _eliminate(panel, expansion.observed, (own > 1e-6) & np.asarray(panel.mixed), size)
        for panel, expansion, own in zip(fit.panels, fit.best.expansions, weights, strict=True)
    ]
    information = reduce(add, (part.information for part in parts)).toarray()
    covariance = _inverse(information, (np.diag(information) > 0) & (~fit.at_floor | [True, False]).ravel())
    variances = [part.own_variance + quadratic_forms(part.response, covariance) for part in parts]
    scores = [own.ravel() / np.sqrt(np.where(v > 0, v, np.inf)) for own, v in zip(weights, variances, strict=True)]
    return Information(covariance[::2, ::2].copy(), fit.by_route(scores))


def _eliminate(
    panel: Panel, observed: Float[np.ndarray, "group k 3 k 3"], free: Bool[np.ndarray, "group k"], links: int
) -> _Eliminated:
    groups, k = free.shape
    own = observed[:, :, :2, :, :2].reshape(groups, 2 * k, 2 * k)
    shared = observed[:, :, 2, :, :2].reshape(groups, k, 2 * k) * free[..., None]
    inverse = np.linalg.pinv(observed[:, :, 2, :, 2] * free[:, None] * free[..., None], 1e-10, hermitian=True)
    incidence = sparse.csr_array((panel.crossings, (panel.slots, panel.links)), shape=(groups * k, links))
    both = sparse.kron(incidence, sparse.eye_array(2), format="csr")

    def on_links(blocks: Float[np.ndarray, "group rows 2*k"]) -> sparse.csr_array:
        return sparse.bsr_array((blocks, np.arange(groups), np.arange(groups + 1))).tocsr() @ both

    response = inverse @ shared
    information = both.T @ on_links(own - shared.transpose(0, 2, 1) @ response)
    return _Eliminated(information, on_links(response), (np.diagonal(inverse, 0, 1, 2) * free).ravel())


def _inverse(matrix: Float[np.ndarray, "n n"], free: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
    """The inverse of the free rows and columns, and zero in the others. Overwrites the matrix."""
    scale = np.where(free, np.diag(matrix), np.inf) ** -0.5
    matrix *= scale
    matrix *= scale[:, None]
    # The ridge gives what is not identified a huge variance, and leaves the rest alone.
    np.fill_diagonal(matrix, 1 + 1e-10)
    root, failed = linalg.lapack.dpotrf(matrix)
    if failed:
        # With a mean on its bound, or short of the maximum, the likelihood need not be concave.
        values, root = linalg.eigh(matrix, overwrite_a=True)
        root /= np.sqrt(np.maximum(np.abs(values), 1e-10))
    else:
        root = linalg.lapack.dtrtri(root, overwrite_c=True)[0]
    root *= scale[:, None]
    return np.matmul(root, root.T, out=matrix)
