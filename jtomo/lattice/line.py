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


class _RootLogistic(NamedTuple):
    """A law on the positions 0 to `width`: the square of a logistic variate, rounded. What falls past an end lands on it."""

    location: Float[Array, "..."]
    scale: Float[Array, "..."]
    width: Float[Array, "..."]

    def quantile(self, log_odds: Float[Array, "..."]) -> Float[Array, "..."]:
        root = jnp.maximum(self.location + self.scale * log_odds, 0)
        return jnp.minimum(jnp.round(root**2), self.width)

    def mass(self, position: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The chance of a position, as factor × exp(−exponent), which cannot underflow.

        With σ the logistic function, it is σ(upper) − σ(lower) = σ(upper) σ(−lower) (1 − exp(lower − upper)).
        """
        lower_root = jnp.sqrt(jnp.maximum(position - 0.5, 0))
        upper_root = jnp.sqrt(position + 0.5)
        first, last = position <= 0, position >= self.width
        lower = jnp.where(first, -jnp.inf, (lower_root - self.location) / self.scale)
        upper = jnp.where(last, jnp.inf, (upper_root - self.location) / self.scale)
        # This is upper − lower, without the cancellation.
        interval = 1 / (self.scale * (upper_root + lower_root))
        numerator = jnp.where(first | last, 1, _one_less_exp(interval))
        denominator = (1 + jnp.exp(-jnp.abs(lower))) * (1 + jnp.exp(-jnp.abs(upper)))
        return numerator / denominator, jnp.maximum(lower, 0) + jnp.maximum(-upper, 0)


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

    # Positions count from the end that is nearer to the centre. A centre past that end is brought just inside it.
    from_low = centre - low <= high - centre
    current = jnp.where(from_low, -low, high)
    least_mean = variance / (2 * (1 + dispersion + sd))
    mean = jnp.maximum(jnp.minimum(centre - low, high - centre), least_mean)

    # The moments of the position's square root, by the delta method. The floor keeps the neighbours within reach.
    root_variance = jnp.maximum(variance / (4 * mean), 0.04 / (mean + 0.5))
    root_mean = jnp.sqrt(jnp.maximum(mean - root_variance, 0))
    scale = _LOGISTIC_SCALE * jnp.sqrt(root_variance)
    is_wide = choice > 1 - _WIDE_SHARE
    law = _RootLogistic(root_mean, jnp.where(is_wide, _WIDER * scale, scale), width)

    # A move is either a walk or a draw from that law, so one logarithm serves both.
    is_walk = choice < _WALK_SHARE
    longest_walk = jnp.where(jnp.isfinite(width), width, 8 * (mean + sd + dispersion)) + 1
    logarithm = jnp.log(jnp.where(is_walk, longest_walk, uniform / (1 - uniform)))

    # The independence proposal, and its Hastings ratio.
    proposed = law.quantile(logarithm)
    fitted_step = jnp.where(from_low, proposed - current, current - proposed)
    back, back_exponent = law.mass(current)
    forth, forth_exponent = law.mass(proposed)
    log_hastings = jnp.log(back / forth) + forth_exponent - back_exponent

    # The walk has a log-uniform length and either sign, so it is symmetric.
    walk_length = jnp.floor(jnp.exp(uniform * logarithm))
    walk_step = walk_length * jnp.where(choice < _WALK_SHARE / 2, 1, -1)
    return jnp.where(is_walk, walk_step, fitted_step), jnp.where(is_walk, 0, log_hastings)


def _one_less_exp(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 − exp(−value), at a third of the cost of `expm1`."""
    return jnp.where(value < 0.02, value * (1 - value * (1 / 2 - value / 6)), 1 - jnp.exp(-value))


def uniform_proposal(
    line: Line, dispersion: Float[Array, "..."] | float, choice: Float[Array, "..."], uniform: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Hazelton's (2015) proposal: any feasible step, with equal chance. A line without an end has no such law."""
    fitted, correction = fitted_proposal(line, dispersion, choice, uniform)
    bounded = jnp.isfinite(line.high)
    step = line.low + jnp.floor(uniform * (line.high - line.low + 1))
    return jnp.where(bounded, step, fitted), jnp.where(bounded, 0, correction)


PROPOSALS = {"fitted": fitted_proposal, "uniform": uniform_proposal}
