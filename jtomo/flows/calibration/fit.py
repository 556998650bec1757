"""Fitting any Equinox module that yields route means, by the gradient of the counts' likelihood."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Key, PyTree
from scipy import optimize

from jtomo.base.errors import InputError
from jtomo.chains.devices import map_starts
from jtomo.chains.keys import Seed, as_key, chain_keys
from jtomo.flows.calibration.fisher_gradient import ExactGradient
from jtomo.flows.likelihood.normal import NormalLikelihood

if TYPE_CHECKING:
    import optax

M = TypeVar("M")
_SETTLED, _MOST_PROBES = 0.05, 100


class Fixed(eqx.Module):
    """Arrays inside a module that are data, which no optimiser may touch."""

    value: PyTree


class Calibration(NamedTuple, Generic[M]):
    """The best model, every start's final model stacked along a first axis, and each start's loss at every step.

    It has `converged` if following the best model's gradient to the end would lower its loss by under 0.05, and if the
    chains of any sampled gradient had mixed.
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

    Returns:
        The best `model`, every start's in `models`, the `losses` shaped (start, step), and `converged`.
    """
    if min(starts, steps) < 1:
        raise InputError(f"starts is {starts} and steps is {steps}. Give 1 or more of each.")
    keys = chain_keys(as_key(key), jnp.arange(starts))
    parameters, data = zip(*(_partition(make_model(start)) for start in keys), strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parameters)
    loss = _Loss(data[0], likelihood, penalty)
    fitted, losses, points = map_starts(_descend, (loss, optimiser, steps, exact), (stacked, jax.random.key_data(keys)))
    best = np.argmin(np.nan_to_num(losses[:, -1], nan=np.inf))
    parameters = jax.tree.map(lambda leaf: jnp.asarray(leaf[best]), fitted)
    model, correction, mixed = _combine(parameters, data[0]), None, True
    if exact is not None:
        # The sampled gradient has an optimum of its own, a little off that of the likelihood.
        sampled = exact.estimate(keys[best], model(), points=jnp.asarray(points[best]))
        correction, mixed = sampled.gradient - jax.grad(likelihood)(model()), bool(sampled.converged)
    converged = mixed and _left_to_gain(loss, parameters, correction) < _SETTLED
    return Calibration(model, _combine(fitted, data[0]), losses, converged)


class _Loss(eqx.Module):
    data: PyTree
    likelihood: NormalLikelihood
    penalty: Callable[[Any], Array] | None

    def __call__(self, parameters: PyTree, correction: Float[Array, " route"] | None = None) -> Float[Array, ""]:
        """`correction` is added to the likelihood's gradient in the route means."""
        model = _combine(parameters, self.data)
        means = model()
        fit = self.likelihood(means) + (0 if correction is None else correction @ means)
        return -fit + (0 if self.penalty is None else self.penalty(model))


@eqx.filter_jit
def _value_and_gradient(loss: _Loss, parameters: PyTree, correction: Array | None) -> tuple[Array, PyTree]:
    return jax.value_and_grad(loss)(parameters, correction)


def _left_to_gain(loss: _Loss, parameters: PyTree, correction: Array | None) -> float:
    """How far L-BFGS can lower the loss from here: the gradient's size in the loss's own curvature, whatever the units."""
    start, unravel = ravel_pytree(parameters)
    values = []

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _value_and_gradient(loss, unravel(jnp.asarray(position, start.dtype)), correction)
        values.append(float(value))
        return values[-1] if np.isfinite(value) else 1e300, np.nan_to_num(np.asarray(ravel_pytree(gradient)[0], float))

    def enough(_: Any) -> None:
        if values[0] - np.nanmin(values) > _SETTLED:
            raise StopIteration

    limits = {"maxfun": _MOST_PROBES, "ftol": 1e-12, "gtol": 0}
    optimize.minimize(evaluate, np.asarray(start, float), method="L-BFGS-B", jac=True, callback=enough, options=limits)
    return values[0] - np.nanmin(values) if np.isfinite(values[0]) else np.inf


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def _partition(model: PyTree) -> tuple[PyTree, PyTree]:
    return eqx.partition(model, eqx.is_inexact_array, is_leaf=_is_fixed)


def _combine(parameters: PyTree, data: PyTree) -> Any:
    return eqx.combine(parameters, data, is_leaf=_is_fixed)


def _descend(shared: tuple, start: tuple[PyTree, Array]) -> tuple[PyTree, Float[Array, " step"], Array | None]:
    import optax  # Only here, since the command never needs it.

    loss, optimiser, steps, exact = shared
    optimiser = optax.with_extra_args_support(optimiser)

    def one(carry: tuple, key: Array) -> tuple[tuple, Array]:
        parameters, state, points = carry
        correction, offset = None, 0
        if exact is not None:
            # The chains go on from the last step, and so follow the parameters.
            means = _combine(parameters, loss.data)()
            sampled = exact.estimate(key, means, points=points)
            correction, points = sampled.gradient - jax.grad(loss.likelihood)(means), sampled.points
            offset = correction @ means

        def followed(parameters: PyTree) -> Array:
            return loss(parameters, correction) + offset

        value, gradient = jax.value_and_grad(followed)(parameters)
        updates, state = optimiser.update(gradient, state, parameters, value=value, grad=gradient, value_fn=followed)
        return (optax.apply_updates(parameters, updates), state, points), value

    first = start[0], optimiser.init(start[0]), None if exact is None else exact.points
    (parameters, _, points), losses = lax.scan(one, first, jax.random.split(as_key(start[1]), steps))
    return parameters, jnp.append(losses[1:], loss(parameters)), points
