"""Moving the means along a lattice move, with every period's place on that line drawn afresh.

A rigid shift keeps each flow's gap from its mean, and a gap that suits a mean of 100 rules out a mean of 10. Drawing
the flows again under the new means all but integrates them out, so one step can cross the whole line. The chance of
acceptance falls with each period, so this is for a few of them.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jtomo.base.arrays import AnyArray
from jtomo.chains.special import negative_binomial_terms
from jtomo.chains.variates import Stream
from jtomo.flows.mcmc.route_split import SMALLEST
from jtomo.lattice.line import FittedLaw, Weights, log_mass_ratio, log_ratio, normal_sites
from jtomo.lattice.schedule import Schedule
from jtomo.lattice.segments import feasible_steps, settled, sum_by_move
from jtomo.lattice.sweep import fit_line

MOST_PERIODS = 10
# Means nearer than this to an end of their line are left to the Gibbs step.
_NEAREST = 1e-12
_SMALLEST_ANCHOR, _LONGEST_STRIDE = 1e-4, 2.0


def redraw(
    stream: Stream,
    flows: Float[Array, "group period chain"],
    log_means: Float[Array, "group chain"],
    schedule: Schedule,
    shape: Float[Array, "group #chain"],
    rates: Float[Array, "#group #chain"],
    dispersion: Float[Array, "1 #chain"] | None,
    anchor: Float[Array, "group 1"],
    lengths: Float[AnyArray, "period 1 1"] | None,
) -> tuple[Float[Array, "group period chain"], Float[Array, "group chain"]]:
    """One Metropolis step along each move, under the means' Gamma prior with this `shape` and these `rates`."""
    schedule = jax.tree.map(jnp.asarray, schedule)
    (_, periods, chains), width, dtype = flows.shape, schedule.width, flows.dtype
    length = jnp.ones((1, periods, 1), dtype) if lengths is None else jnp.asarray(lengths)[None, :, 0]

    def in_periods(values: Float[Array, "row #period #chain"]) -> Float[Array, "row period*chain"]:
        """Periods lie beside the chains, since each has a line of its own."""
        return jnp.broadcast_to(values, (len(values), periods, chains)).reshape(len(values), -1)

    excess = None if dispersion is None else in_periods(dispersion[None])

    def take_round(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        groups, coefficients, owners = schedule.round(turn, 0)
        direction = coefficients.astype(dtype)[:, None]
        values, logs, shapes, weight, usual = (
            array.at[groups].get(mode="clip") for array in (*state, shape, rates, anchor)
        )

        values = settled(values)

        def by_move(terms: Array) -> Array:
            return sum_by_move(terms, owners, width)

        def by_entry(of_moves: Array) -> Array:
            return settled(of_moves).at[owners].get(mode="clip")

        def weights_at(means: Float[Array, "entry chain"]) -> Weights:
            expected = settled(in_periods(means[:, None] * length))
            return Weights(expected, jnp.maximum(expected, _SMALLEST_ANCHOR), excess)

        def law_at(weights: Weights) -> FittedLaw:
            return FittedLaw.of(fit_line(values, weights, normal_sites(weights), coefficients, owners, width))

        # The means take a random walk in the log odds of their place on the line, since the prior has a spike at each end.
        means = jnp.maximum(jnp.exp(logs), SMALLEST)
        low, above = feasible_steps(means, coefficients, owners, width, whole=False)
        below = -low
        closeness = (direction / usual) ** 2
        softness = by_move(closeness) / by_move(closeness * shapes)
        size, place, threshold = stream.uniform((3, width), dtype, turn)
        stride = jnp.minimum(jnp.sqrt(softness * (1 + softness)), _LONGEST_STRIDE) * (2 - 1.4 * size)
        odds = (place / (1 - place)) ** stride
        stretch = (below + above) / (below * odds + above)
        new_below, new_above = below * odds * stretch, above * stretch
        inside = jnp.minimum(jnp.minimum(below, above), jnp.minimum(new_below, new_above)) > _NEAREST
        ends = by_entry(
            jnp.stack([below, above, jnp.where(inside, new_below, below), jnp.where(inside, new_above, above)], 1)
        )
        end, new_end = jnp.where(direction[:, None] > 0, ends[:, ::2], ends[:, 1::2]).swapaxes(0, 1)
        # Counted from its own end of the line, a mean keeps its precision however small it becomes.
        multiple = jnp.maximum(abs(direction), 1)
        new_means = multiple * (jnp.maximum(means / multiple - end, 0) + new_end)
        new_means = settled(jnp.maximum(new_means, SMALLEST))
        growth = jnp.log(new_means / means)
        of_means = by_move((shapes - 1) * growth - weight * (new_means - means)) + jnp.log(odds * stretch**2)

        before, after = weights_at(means), weights_at(new_means)
        back, forth = jax.tree.map(settled, (law_at(before), law_at(after)))
        uniform = stream.fork(0).uniform((width, periods), dtype, turn).reshape(width, -1)
        proposed = forth.positions().quantile(jnp.log(uniform / (1 - uniform)))
        log_hastings = log_mass_ratio(back.positions().mass(back.current), forth.positions().mass(proposed))
        change = settled(direction * by_entry(forth.heading * (proposed - forth.current)))
        of_flows = log_ratio(after, values, change)
        if excess is None:
            of_flows += values * settled(in_periods(growth[:, None])) - (after.mean - before.mean)
        else:
            of_flows += negative_binomial_terms(values, after.mean, excess)
            of_flows -= negative_binomial_terms(values, before.mean, excess)
        by_period = (by_move(of_flows) + log_hastings).reshape(width, periods, chains)
        gain = sum((by_period[:, period] for period in range(periods)), of_means)

        taken = by_entry((inside & (jnp.log(threshold) < gain)).astype(dtype)) > 0
        updates = jnp.where(in_periods(taken[:, None]), values + change, values), jnp.where(taken, logs + growth, logs)
        return tuple(
            array.at[groups].set(new, mode="drop", unique_indices=True)
            for array, new in zip(state, updates, strict=True)
        )  # pyright: ignore

    flat, log_means = lax.fori_loop(0, schedule.main, take_round, (in_periods(flows), log_means))
    return flat.reshape(flows.shape), log_means
