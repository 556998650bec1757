"""Moving the means together with the flows of every period.

Given its flows a mean is known closely, and given their mean so are the flows, so updating them in turn crawls when
the prior is weak or the periods are many. Adding one whole-number move to the means and to every period does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import sparse

from jtomo.base.arrays import AnyArray
from jtomo.chains.special import negative_binomial_terms
from jtomo.chains.variates import Stream
from jtomo.flows.mcmc.route_split import SMALLEST
from jtomo.lattice.fibre import Fibre
from jtomo.lattice.line import Weights, log_ratio
from jtomo.lattice.schedule import Schedule, ScheduleShape, choose_layout, pack
from jtomo.lattice.segments import settled, sum_by_move
from jtomo.lattice.shorten import shorten


class Biased(NamedTuple):
    """The noisy volumes, which then move too, with each detector's bias taking up the change. Rows follow the groups'."""

    measured: Float[Array, "coordinate period 1"]
    precision: Float[Array, "coordinate 1"]


def shift_schedule(
    matrix: sparse.csr_array, weight: Float[np.ndarray, " coordinate"], layout: ScheduleShape | None, short: bool
) -> Schedule:
    """Moves that keep every count, whichever links a period has counted. `short` ones pass through quieter routes."""
    moves = Fibre(matrix, np.ones(matrix.shape[0])).basis(weight)
    moves = shorten(moves, weight) if short else moves
    if layout is not None:
        # These moves only speed the chain up, so one that would change the compiled shape is dropped.
        moves = moves[np.diff(moves.indptr) <= layout.entries]
    return pack(moves, moves[:0], layout or choose_layout(moves), tight=False)


def shift(
    stream: Stream,
    flows: Float[Array, "group period chain"],
    log_means: Float[Array, "group chain"],
    schedule: Schedule,
    shape: Float[Array, "group #chain"],
    rates: Float[Array, "#group #chain"],
    dispersion: Float[Array, "1 #chain"] | None,
    anchor: Float[Array, "group 1"],
    biased: Biased | None = None,
    lengths: Float[AnyArray, "period 1 1"] | None = None,
) -> tuple[Float[Array, "group period chain"], Float[Array, "group chain"]]:
    """A random-walk step along each move, of any size up to a few times the spread that the prior allows.

    Where detectors are `biased`, the rows go on past the groups: `flows` with the volumes, and `log_means` with the biases.
    Where periods have `lengths`, the flows of the short ones stay as they are.
    """
    schedule = jax.tree.map(jnp.asarray, schedule)
    precision = rates / ((1 + anchor) * (1 + rates))
    if biased is not None:
        precision = jnp.concatenate(
            [precision, jnp.broadcast_to(biased.precision, (len(flows), precision.shape[1]))[len(anchor) :]]
        )

    def take_round(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        groups, owners = schedule.coordinates[index], schedule.owners[index]
        direction = schedule.coefficients[index].astype(flows.dtype)[:, None]
        values, logs, shapes, weight, precisions = (
            array.at[groups].get(mode="clip") for array in (*state, shape, rates, precision)
        )
        sign, size, threshold = stream.uniform((3, schedule.width), flows.dtype, index)
        reach = 2 + 2 * lax.rsqrt(sum_by_move(direction**2 * precisions, owners, schedule.width) + 1e-20)
        step = settled(jnp.floor(reach ** jnp.sqrt(size)) * jnp.where(sign < 0.5, 1, -1))
        change = wanted = settled(direction * step.at[owners].get(mode="clip"))
        means = jnp.maximum(jnp.exp(logs), SMALLEST)
        length = 1 if lengths is None else lengths[None, :, 0]
        movable = values if lengths is None else jnp.where(length == 1, values, jnp.inf)
        feasible = (means + change > 0) & (movable.min(axis=1) + change >= 0)
        moved = jnp.where(feasible, means + change, means)[:, None]
        change = jnp.where(feasible, change, 0)
        growth = jnp.log(moved[:, 0]) - logs
        changes, moved = change[:, None] * (length == 1), moved * length
        if dispersion is None:
            terms = (
                log_ratio(Weights(moved, moved), values, changes) + values * growth[:, None] - change[:, None] * length
            )
        else:
            terms = log_ratio(Weights(moved, moved, dispersion[None]), values, changes)
            terms += negative_binomial_terms(values, moved, dispersion[None])
            terms -= negative_binomial_terms(values, means[:, None] * length, dispersion[None])
        own = jnp.where(feasible, (shapes - 1) * growth - weight * change, -jnp.inf)
        new_logs = logs + growth
        if biased is not None:
            is_volume, measured = (groups >= len(anchor))[:, None], biased.measured.at[groups].get(mode="clip")
            stays_positive = (values + measured * wanted[:, None]).min(axis=1) >= 0
            on_bias = jnp.where(stays_positive, precisions * wanted * (logs - wanted / 2), -jnp.inf)
            own, terms = jnp.where(is_volume, on_bias, own), jnp.where(is_volume[:, None], 0, terms)
            changes = jnp.where(is_volume[:, None], measured * wanted[:, None], changes)
            new_logs = jnp.where(is_volume, logs - wanted, new_logs)
        gain = sum_by_move(own, owners, schedule.width)
        gain += sum_by_move(terms.reshape(-1, terms.shape[-1]), owners.repeat(terms.shape[1]), schedule.width)
        taken = settled((jnp.log(threshold) < gain).astype(flows.dtype)).at[owners].get(mode="clip")
        updates = values + taken[:, None] * changes, jnp.where(taken > 0, new_logs, logs)
        return tuple(
            array.at[groups].set(new, mode="drop", unique_indices=True)
            for array, new in zip(state, updates, strict=True)
        )  # pyright: ignore

    return lax.fori_loop(0, schedule.main, take_round, (flows, log_means))
