"""Fitting any Equinox module that yields route means, by the gradient of the counts' likelihood."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Key, PyTree

from jtomo.base.errors import InputError
from jtomo.chains.devices import map_starts
from jtomo.chains.keys import Seed, as_key, chain_keys
from jtomo.flows.calibration.fisher_gradient import ExactGradient
from jtomo.flows.likelihood.normal import NormalLikelihood

if TYPE_CHECKING:
    import optax

M = TypeVar("M")
_SETTLED = 0.05


class Fixed(eqx.Module):
    """Arrays inside a module that are data, which no optimiser may touch."""

    value: PyTree


class Calibration(NamedTuple, Generic[M]):
    """The best model, every start's final model stacked along a first axis, and each start's loss at every step.

    It has `converged` if the best loss changed by under 0.05 over the last tenth of the steps.
    """

    model: M
    models: M
    losses: Float[np.ndarray, "start step"]
    converged: bool


def calibrate(
    make_model: Callable[[Key[Array, ""]], M],
    likelihood: NormalLikelihood,
    optimiser: "optax.GradientTransformation",
    key: Seed = 0,
    *,
    starts: int = 8,
    steps: int = 1000,
    penalty: Callable[[M], Float[Array, ""]] | None = None,
    exact: ExactGradient | None = None,
) -> Calibration[M]:
    """Minimise −likelihood(model()) + penalty(model) over the model's floating-point arrays, from all starts at once.

    Args:
        make_model: Gives a start from a key. Calling the model, with no arguments, gives the route means.
        likelihood: The counts' log-likelihood.
        optimiser: Any Optax optimiser, including those with a line search.
        key: A seed, or a JAX key.
        starts: How many starts. They are vectorised, and shared between the devices.
        steps: Steps of the optimiser.
        penalty: Minus the log of a prior, or any other term to add.
        exact: Follow this sampled gradient instead. The losses are still those of `likelihood`.
    """
    if min(starts, steps) < 1:
        raise InputError(f"starts is {starts} and steps is {steps}. Give 1 or more of each.")
    keys = chain_keys(as_key(key), jnp.arange(starts))
    parameters, data = zip(*(_partition(make_model(start)) for start in keys), strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parameters)
    shared = data[0], likelihood, optimiser, steps, penalty, exact
    fitted, losses = map_starts(_descend, shared, (stacked, jax.random.key_data(keys)))
    best = np.argmin(np.nan_to_num(losses[:, -1], nan=np.inf))
    model = _combine(jax.tree.map(lambda leaf: jnp.asarray(leaf[best]), fitted), data[0])
    settled = np.ptp(losses[best, -max(steps // 10, 2) :]) < _SETTLED
    return Calibration(model, _combine(fitted, data[0]), losses, bool(settled))


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def _partition(model: PyTree) -> tuple[PyTree, PyTree]:
    return eqx.partition(model, eqx.is_inexact_array, is_leaf=_is_fixed)


def _combine(parameters: PyTree, data: PyTree) -> Any:
    return eqx.combine(parameters, data, is_leaf=_is_fixed)


def _descend(shared: tuple, start: tuple[PyTree, Array]) -> tuple[PyTree, Float[Array, " step"]]:
    import optax  # Only here, since the command never needs it.

    data, likelihood, optimiser, steps, penalty, exact = shared
    parameters = start[0]
    key = as_key(start[1])
    optimiser = optax.with_extra_args_support(optimiser)

    def loss(parameters: PyTree, key: Array | None = None) -> Array:
        model = _combine(parameters, data)
        means = model()
        fit = likelihood(means)
        if exact is not None and key is not None:
            held = lax.stop_gradient(means)
            fit = lax.stop_gradient(fit) + exact(key, held) @ (means - held)
        return -fit + (0 if penalty is None else penalty(model))

    def one(carry: tuple[PyTree, PyTree], key: Array) -> tuple[tuple[PyTree, PyTree], Array]:
        parameters, state = carry
        value, gradient = jax.value_and_grad(loss)(parameters, key)
        updates, state = optimiser.update(gradient, state, parameters, value=value, grad=gradient, value_fn=loss)
        return (optax.apply_updates(parameters, updates), state), value

    (parameters, _), losses = lax.scan(one, (parameters, optimiser.init(parameters)), jax.random.split(key, steps))
    return parameters, jnp.append(losses[1:], loss(parameters))
