"""Metropolis moves along lines x + t u, for a law that is a product over the coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtomo.base.errors import InputError
from jtomo.chains.special import log_rising_excess

# Some moves are random walks of any size, and some are drawn more widely. They reach where the fitted law is too thin.
_WALK_SHARE, _WIDE_SHARE, _WIDER = 0.04, 0.15, 2.5
_LOGISTIC_SCALE = 0.58
_SINGLE_LIMIT = 2**15


class Weights(NamedTuple):
    """The law of each coordinate. Leaves are shaped (coordinate, chain), and either axis may have size 1.

    Attributes:
        mean: The mean before any constraint is imposed.
        anchor: A guess at the mean under the constraints, which must not depend on the current point. It shapes
            the proposals and has no effect on the law.
        dispersion: None for a Poisson law, or d > 0 for the negative binomial with variance (1 + d) × mean.
        precision: Where this is given and positive, the law is instead a normal density at the whole numbers.
    """

    mean: Float[Array, "#coordinate #chain"]
    anchor: Float[Array, "#coordinate #chain"]
    dispersion: Float[Array, "#coordinate #chain"] | None = None
    precision: Float[Array, "#coordinate #chain"] | None = None


class Line(NamedTuple):
    """The steps t that keep a point feasible, and a normal approximation to the law of t."""

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    centre: Float[Array, "..."]
    variance: Float[Array, "..."]


def number_types(largest: float) -> tuple[type, type]:
    """The real and the integer type for values up to `largest`: single precision wherever it is enough."""
    if largest > _SINGLE_LIMIT and jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return np.float64, np.int64
    if largest > 8 * _SINGLE_LIMIT:
        raise InputError(f"Flows of up to {largest:,.0f} need double precision. Call this under jax.enable_x64(True).")
    return np.float32, np.int32


def log_ratio(weights: Weights, value: Float[Array, "..."], change: Float[Array, "..."]) -> Float[Array, "..."]:
    """log f(value + change) − log f(value), for each coordinate."""
    mean = weights.mean
    dispersion = weights.dispersion
    above = value + 1
    if dispersion is None:
        ratio = change * jnp.log(mean / above)
    else:
        # Γ(z) = Γ(z + 1) / z keeps the argument above 1 when the shape is tiny.
        shifted = value + mean / dispersion
        ratio = change * jnp.log(dispersion * (shifted + 1) / ((1 + dispersion) * above))
        ratio += log_rising_excess(shifted + 1, change) - jnp.log((value + change + mean / dispersion) / shifted)
    ratio -= log_rising_excess(above, change)
    if weights.precision is None:
        return ratio
    return jnp.where(weights.precision > 0, weights.precision * change * (mean - value - change / 2), ratio)


def normal_sites(weights: Weights) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The slope and precision that stand in for each log weight: those of its law when tilted to have the anchor as mean."""
    mean, anchor = weights.mean, weights.anchor
    dispersion = 0 if weights.dispersion is None else weights.dispersion
    slope = jnp.log((mean + dispersion * anchor) / ((1 + dispersion) * anchor))
    precision = 1 / (anchor * (1 + dispersion * anchor / mean))
    if weights.precision is None:
        return slope, precision
    normal = weights.precision > 0
    return jnp.where(normal, weights.precision * (mean - anchor), slope), jnp.where(
        normal, weights.precision, precision
    )


def fitted_proposal(
    line: Line, dispersion: Float[Array, "..."] | float, choice: Float[Array, "..."], uniform: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """A step t, and log q(back) − log q(forth).

    The square root of the distance from the line's nearer end is drawn from a logistic law, and what falls beyond an
    end lands on it. Far from the ends that is nearly normal. Near one it has the spike at zero and the long tail of a
    route whose prior shape is under 1. It depends on the line alone, so accepted draws are independent.
    """
    low, high, centre, variance = line
    width, sd = high - low, jnp.sqrt(variance)
    from_low = centre - low <= high - centre
    here = jnp.where(from_low, -low, high)
    distance = jnp.maximum(jnp.minimum(centre - low, high - centre), variance / (2 * (1 + dispersion + sd)))
    spread = jnp.maximum(variance / (4 * distance), 0.04 / (distance + 0.5))
    location = jnp.sqrt(jnp.maximum(distance - spread, 0))
    scale = _LOGISTIC_SCALE * jnp.sqrt(spread)
    scale = jnp.where(choice > 1 - _WIDE_SHARE, _WIDER * scale, scale)

    def mass(position: Array) -> tuple[Array, Array]:
        """The chance of proposing a position, as factor × exp(−depth), which cannot underflow."""
        bottom = jnp.sqrt(jnp.maximum(position - 0.5, 0))
        top = jnp.sqrt(position + 0.5)
        first, last = position <= 0, position >= width
        lower = jnp.where(first, -jnp.inf, (bottom - location) / scale)
        upper = jnp.where(last, jnp.inf, (top - location) / scale)
        gap = jnp.where(first | last, 1, _one_less_exp(1 / (scale * (top + bottom))))
        factor = gap / ((1 + jnp.exp(-jnp.abs(lower))) * (1 + jnp.exp(-jnp.abs(upper))))
        return factor, jnp.maximum(lower, 0) + jnp.maximum(-upper, 0)

    walks = choice < _WALK_SHARE
    reach = jnp.where(jnp.isfinite(width), width, 8 * (distance + sd + dispersion)) + 1
    logarithm = jnp.log(jnp.where(walks, reach, uniform / (1 - uniform)))
    there = jnp.minimum(jnp.round(jnp.maximum(location + scale * logarithm, 0) ** 2), width)
    (back, back_depth), (forth, forth_depth) = mass(here), mass(there)
    stride = jnp.floor(jnp.exp(uniform * logarithm)) * jnp.where(choice < _WALK_SHARE / 2, 1, -1)
    step = jnp.where(walks, stride, jnp.where(from_low, there - here, here - there))
    return step, jnp.where(walks, 0, jnp.log(back / forth) + forth_depth - back_depth)


def _one_less_exp(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 − exp(−value), at a third of the cost of `expm1`."""
    return jnp.where(value < 0.02, value * (1 - value * (1 / 2 - value / 6)), 1 - jnp.exp(-value))


def uniform_proposal(
    line: Line, dispersion: Float[Array, "..."] | float, choice: Float[Array, "..."], uniform: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The published proposal: any feasible step, with equal chance. A line without an end has no such law."""
    fitted, correction = fitted_proposal(line, dispersion, choice, uniform)
    bounded = jnp.isfinite(line.high)
    step = line.low + jnp.floor(uniform * (line.high - line.low + 1))
    return jnp.where(bounded, step, fitted), jnp.where(bounded, 0, correction)


PROPOSALS = {"fitted": fitted_proposal, "uniform": uniform_proposal}
