"""The two loops of a damped Newton's method, under `jit` and `vmap`. `base.newton` is the form for the host."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

Position = Float[Array, " unknown"]


def iterate(
    step: Callable[[Position], tuple[Position, Float[Array, ""]]],
    start: Position,
    tolerance: ArrayLike,
    steps: ArrayLike,
) -> tuple[Position, Float[Array, ""]]:
    """The last position and error that `step` gives, once the error is within `tolerance` or the `steps` run out."""
    return lax.while_loop(
        lambda carry: (carry[1] > tolerance) & (carry[2] < steps),
        lambda carry: (*step(carry[0]), carry[2] + 1),
        (start, jnp.full((), jnp.inf, start.dtype), jnp.array(0)),
    )[:2]


def backtrack(gains: Callable[[Float[Array, ""]], Bool[Array, ""]], halvings: int, dtype: Any) -> Float[Array, ""]:
    """The first of the lengths 1, ½, ¼, … at which a step `gains`, or else the shortest."""
    return lax.while_loop(
        lambda length: ~gains(length) & (length > 0.5**halvings), lambda length: length / 2, jnp.ones((), dtype)
    )
