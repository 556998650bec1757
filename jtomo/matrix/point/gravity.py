"""The doubly constrained gravity model, T_ij = a_i b_j d(c_ij) (Carvalho, equation 1.3)."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jtomo.base.errors import check_choice
from jtomo.matrix.point.furness import Balanced, balance

# The name of a form, or a function from the costs and the parameters to log d(c).
Deterrence: TypeAlias = str | Callable[[Array, Array], Array]

PARAMETERS = {"exponential": ("beta",), "power": ("alpha",), "combined": ("beta", "alpha")}
_FORMS: dict[str, Callable[[Array, Array], Array]] = {
    "exponential": lambda costs, beta: -beta.reshape(()) * costs,
    "power": lambda costs, alpha: -alpha.reshape(()) * jnp.log(costs),
    "combined": lambda costs, both: -both[0] * costs - both[1] * jnp.log(costs),
    "logit": lambda covariates, coefficients: covariates @ coefficients,
}


def log_deterrence(costs: ArrayLike, parameters: ArrayLike, deterrence: Deterrence) -> Array:
    """log d(c), and minus infinity for a pair whose cost, or any of whose covariates, is infinite."""
    if isinstance(deterrence, str):
        check_choice("deterrence", deterrence, tuple(_FORMS))
        deterrence = _FORMS[deterrence]
    costs = jnp.asarray(costs)
    forbidden = jnp.isinf(costs)
    # An infinite cost would make the gradient NaN, even where its value is thrown away.
    logs = deterrence(jnp.where(forbidden, 1.0, costs), jnp.asarray(parameters))
    return jnp.where(forbidden.reshape(*logs.shape, -1).any(axis=-1), -jnp.inf, logs)


def gravity(
    costs: ArrayLike,
    departures: ArrayLike,
    arrivals: ArrayLike,
    parameters: ArrayLike,
    deterrence: Deterrence = "exponential",
    tolerance: float | None = None,
) -> Balanced:
    """The gravity matrix with these margins. It works under `jit`, `vmap` and `grad`.

    Args:
        costs: Shaped (origin, destination), or (origin, destination, covariate). Infinity forbids a pair.
        departures: The row totals, shaped (origin).
        arrivals: The column totals, shaped (destination).
        parameters: β for `exponential`, exp(−βc); α for `power`, c^−α; (β, α) for `combined`, their product;
            and a coefficient for each covariate for `logit`, exp(x·θ).
        deterrence: One of those names, or a function `(costs, parameters) -> log d`.
        tolerance: As for `furness`.

    Returns:
        As `furness` does. A deterrence that is infinite or NaN, such as a power of a zero cost, is not `converged`.
    """
    logs = log_deterrence(costs, parameters, deterrence)
    defined = logs < jnp.inf
    fit = balance(jnp.where(defined, logs, -jnp.inf), departures, arrivals, tolerance)
    return fit._replace(converged=fit.converged & defined.all())
