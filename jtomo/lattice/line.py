"""Metropolis moves along lines x + t u, for a law that is a product over the coordinates."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jtomo.base.errors import InputError
from jtomo.chains.special import log_rising_excess

# Some moves are random walks of any size, and some are drawn more widely. They reach where the fitted law is too thin.
_WALK_SHARE, _WIDE_SHARE, _WIDER = 0.04, 0.1, 2.5
_LOGISTIC_SCALE, _OFF_CENTRE = 0.58, 0.0137
# Over-relaxation is this strong at most, and comes in as the centre goes from two sds inside the line's end to four.
_OVERRELAXATION, _RELAXED = 0.7, (2.0, 4.0)
# The draw turns into a random walk as the chain strays between these many sds from the centre.
_ASTRAY, _ASTRAY_MEMORY, _ASTRAY_WIDER = (2.4, 3.7), 0.7, 1.8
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
    """The steps t that keep a point feasible, and a normal approximation to the law of t.

    Attributes:
        dispersion: The dispersion of the coordinates that hold the move back most.
        usual_room: How far from the nearer end the anchors lie, which is where the variance was worked out.
    """

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    centre: Float[Array, "..."]
    variance: Float[Array, "..."]
    dispersion: Float[Array, "..."] | float = 0.0
    usual_room: Float[Array, "..."] | float = np.inf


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


class FittedLaw(NamedTuple):
    """A law of steps along a line, in which the square root of the distance from the nearer end is logistic.

    Far from the ends that is nearly normal. Near one it has the spike at zero and the long tail of a route whose prior
    shape is under 1. The `current` position counts from that end, and `heading` is the sign of a step away from it.
    """

    current: Float[Array, "..."]
    heading: Float[Array, "..."]
    width: Float[Array, "..."]
    root_mean: Float[Array, "..."]
    root_sd: Float[Array, "..."]

    @classmethod
    def of(cls, line: Line) -> Self:
        low, high, centre, variance, dispersion, usual_room = line
        # Every point of a line must choose the same end. On a symmetric line, rounding would decide an even contest.
        from_low = centre - low <= high - centre + _OFF_CENTRE * (1 + jnp.sqrt(variance))
        # A centre past the nearer end is brought just inside it.
        least_mean = variance / (2 * (1 + dispersion + jnp.sqrt(variance)))
        mean = jnp.maximum(jnp.minimum(centre - low, high - centre), least_mean)
        # The delta method gives the root's moments. A count's variance grows with its mean, so a centre beyond the
        # usual one does not narrow the root. The floor keeps the neighbours within reach.
        root_variance = jnp.maximum(variance / (4 * jnp.minimum(mean, usual_room)), 0.04 / (mean + 0.5))
        root_mean = jnp.sqrt(jnp.maximum(mean - root_variance, 0))
        heading = jnp.where(from_low, 1, -1).astype(mean.dtype)
        return cls(jnp.where(from_low, -low, high), heading, high - low, root_mean, jnp.sqrt(root_variance))

    def positions(self, wider: Float[Array, "..."] | float = 1.0) -> _RootLogistic:
        """The law of a position that is drawn afresh."""
        return _RootLogistic(self.root_mean, _LOGISTIC_SCALE * wider * self.root_sd, self.width)

    def positions_from(self, start: Float[Array, "..."], is_wide: Bool[Array, "..."]) -> _RootLogistic:
        """The law of the next position, which unless it `is_wide` depends on where the chain is.

        Where the line's law is nearly normal, the draw is over-relaxed (Adler, 1981): it leans to the far side of the
        centre, which speeds up the changes that many moves must make together. Far from the centre it is a random
        walk, since there the fit may be much too thin, and no jump back to the centre would be accepted.
        """
        gap = jnp.sqrt(start) - self.root_mean
        lean = _OVERRELAXATION * _ramp(self.root_mean / self.root_sd, *_RELAXED)
        astray = _ramp(jnp.abs(gap) / self.root_sd, *_ASTRAY)
        memory = jnp.where(is_wide, 0, astray * _ASTRAY_MEMORY - (1 - astray) * lean)
        wider = jnp.where(is_wide, _WIDER, astray * _ASTRAY_WIDER + (1 - astray) * jnp.sqrt(1 - lean**2))
        return self.positions(wider)._replace(location=self.root_mean + memory * gap)


def _ramp(value: Float[Array, "..."], start: float, end: float) -> Float[Array, "..."]:
    return jnp.clip((value - start) * (1 / (end - start)), 0, 1)


def log_mass_ratio(back: tuple[Array, Array], forth: tuple[Array, Array]) -> Float[Array, "..."]:
    """log q(back) − log q(forth), from two results of `mass`."""
    return jnp.log(back[0] / forth[0]) + forth[1] - back[1]


def fitted_proposal(
    line: Line, choice: Float[Array, "..."], uniform: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """A step t from the `FittedLaw`, and log q(back) − log q(forth)."""
    law, is_wide = FittedLaw.of(line), choice > 1 - _WIDE_SHARE

    # A move is either a walk or a draw from that law, so one logarithm serves both.
    is_walk = choice < _WALK_SHARE
    reach = 8 * ((law.root_mean + law.root_sd) ** 2 + line.dispersion)
    longest_walk = jnp.where(jnp.isfinite(law.width), law.width, reach) + 1
    logarithm = jnp.log(jnp.where(is_walk, longest_walk, uniform / (1 - uniform)))

    forth = law.positions_from(law.current, is_wide)
    proposed = forth.quantile(logarithm)
    log_hastings = log_mass_ratio(law.positions_from(proposed, is_wide).mass(law.current), forth.mass(proposed))

    # The walk has a log-uniform length and either sign, so it is symmetric.
    walk_length = jnp.floor(jnp.exp(uniform * logarithm))
    walk_step = walk_length * jnp.where(choice < _WALK_SHARE / 2, 1, -1)
    return jnp.where(is_walk, walk_step, law.heading * (proposed - law.current)), jnp.where(is_walk, 0, log_hastings)


def _one_less_exp(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 − exp(−value), at a third of the cost of `expm1`."""
    return jnp.where(value < 0.02, value * (1 - value * (1 / 2 - value / 6)), 1 - jnp.exp(-value))


def uniform_proposal(
    line: Line, choice: Float[Array, "..."], uniform: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Hazelton's (2015) proposal: any feasible step, with equal chance. A line without an end has no such law."""
    fitted, correction = fitted_proposal(line, choice, uniform)
    bounded = jnp.isfinite(line.high)
    step = line.low + jnp.floor(uniform * (line.high - line.low + 1))
    return jnp.where(bounded, step, fitted), jnp.where(bounded, 0, correction)


PROPOSALS = {"fitted": fitted_proposal, "uniform": uniform_proposal}
