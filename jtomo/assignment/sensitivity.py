"""How an equilibrium's shares respond to a change in cost, once the congestion that they cause has pushed back.

With D the detours, T the slopes of the link costs, Q the trips at stake and C the covariance of one driver's choice,
a change g in the alternatives' extra costs moves the shares by

    −(I / dispersion + C Dᵀ T D Q)⁻¹ C g

(Tobin and Friesz, 1988; Davis, 1994). User equilibrium is the limit of an infinite dispersion on the routes in use.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Float

from jtomo.assignment.choices import Loading

_MOST_STEPS = 5000


def response(
    loading: Loading,
    slopes: Float[Array, " link"],
    shares: Float[Array, " alternative"],
    dispersion: ArrayLike,
    change: Float[Array, " alternative"],
    tolerance: float,
) -> Float[Array, " alternative"]:
    """The change in the shares, by conjugate gradients on a symmetric form. It is linear in `change`."""
    choices = loading.choices
    root_shares = jnp.sqrt(shares)
    root_trips = jnp.sqrt(jnp.maximum(loading.at_stake, 1e-12))
    # C = R Rᵀ, with R = diag(√s) − s √sᵀ / (1 + √s₀), where s₀ is the main route's share.
    leaning = shares / (1 + jnp.sqrt(jnp.maximum(1 - choices.total(shares), 0)))

    def root(values: Array) -> Array:
        return root_shares * values - leaning * choices.total(root_shares * values)

    def root_transposed(values: Array) -> Array:
        return root_shares * (values - choices.total(leaning * values))

    def curvature(values: Array) -> Array:
        pushed_back = choices.extra(slopes * choices.diverted(root_trips * root(values)))
        return values / dispersion + root_transposed(root_trips * pushed_back)

    diagonal = 1 / dispersion + root_trips**2 * shares * choices.extra(slopes, signed=False)

    def conjugate_gradients(operator: Callable[[Array], Array], wanted: Array) -> Array:
        return cg(operator, wanted, tol=tolerance, maxiter=_MOST_STEPS, M=lambda values: values / diagonal)[0]

    # The stopping rule of `cg` is not linear in what it solves for, so on its own it cannot be transposed.
    solved = lax.custom_linear_solve(
        curvature, root_transposed(root_trips * change), conjugate_gradients, symmetric=True
    )
    return -root(solved) / root_trips


def in_use(loading: Loading, shares: Float[Array, " alternative"]) -> Float[Array, " alternative"]:
    """Equal shares for the routes in use. At user equilibrium only their set matters, and these keep the system well scaled."""
    choices, least = loading.choices, 100 * jnp.finfo(shares.dtype).eps
    used = (shares > least).astype(shares.dtype)
    return used / (choices.total(used) + (1 - choices.total(shares) > least))
