"""Fisher's expected information for large counts, for where Louis's is lost in Monte Carlo noise.

A route's k-th cumulant is c_k(α) θ, and a period's counts have the covariance Σ = c_2 A diag(θ) Aᵀ. Let Q = AᵀΣ⁻¹A, and
let J_k be the Jacobian of c_k θ. To the leading order of Edgeworth's expansion, the counts' k-th cumulants give the
information J_kᵀ Q^∘k J_k / k!. The first two are the normal law's, and later ones tell apart the routes that it cannot.
"""

from math import factorial

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import Polynomial
from scipy import sparse

_ORDERS, _RANK_TOLERANCE = 6, 1e-13
# Below one vehicle the expansion would overstate the information.
_LEAST_MEAN = 1.0


def expected_information(
    incidence: sparse.csr_array,
    used: Bool[np.ndarray, "period link"],
    parameters: Float[np.ndarray, " parameter"],
    orders: int = _ORDERS,
) -> Float[np.ndarray, "parameter parameter"]:
    """`parameters` holds each group's mean and then, for the negative binomial model, the dispersion α."""
    groups = incidence.shape[1]
    means, dispersion = parameters[:groups].clip(min=_LEAST_MEAN), parameters[groups:].sum()
    information = np.zeros((groups + 1, groups + 1))
    for links, periods in zip(*np.unique(used, axis=0, return_counts=True), strict=True):
        rows = incidence[links].toarray()
        precision = rows.T @ np.linalg.pinv((1 + dispersion) * (rows * means) @ rows.T, hermitian=True) @ rows
        cumulant = Polynomial([1])
        for order in range(1, orders + 1):
            jacobian = np.c_[cumulant(dispersion) * np.eye(groups), cumulant.deriv()(dispersion) * means]
            information += periods / factorial(order) * jacobian.T @ precision**order @ jacobian
            # The negative binomial's recurrence: c_(k+1) = (1 + α) d(α c_k)/dα.
            cumulant = Polynomial([1, 1]) * (Polynomial([0, 1]) * cumulant).deriv()
    return information[: len(parameters), : len(parameters)]


def invert(
    information: Float[np.ndarray, "parameter parameter"],
) -> tuple[Float[np.ndarray, "parameter parameter"], Float[np.ndarray, "parameter direction"]]:
    """A generalised inverse, and an orthonormal basis of the directions about which there is no information."""
    unit = np.where(information.diagonal() > 0, information.diagonal(), 1) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    informed, directions = values > _RANK_TOLERANCE * values.max(initial=1), unit[:, None] * vectors
    covariance = directions[:, informed] / values[informed] @ directions[:, informed].T
    return covariance, np.linalg.qr(directions[:, ~informed])[0]
