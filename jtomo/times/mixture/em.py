"""The EM of Yin et al. (2015, section 2.2.2), which turns into Newton's method as it nears a maximum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jtomo.times.mixture.em_step import Limits, Parameters, Trial, propose
from jtomo.times.mixture.likelihood import Expansion, expand
from jtomo.times.mixture.panels import Panel
from jtomo.times.model import TimeDistribution

STEPS_AT_ONCE = 40
MOST_STEPS = 1000
_MOST_DAMPING = 1e7


class Objective(NamedTuple):
    """What all starts share. Panels and the links' lower bounds have the periods along their first axis."""

    panels: tuple[Panel, ...]
    least: Float[Array, "period link 2"]
    hard: Bool[Array, ""]
    law: TimeDistribution


class Start(NamedTuple):
    """A point from which to take up to `steps` steps. Link `pinned` keeps its mean and route `banned` is out, or -1."""

    point: Parameters
    period: Int[Array, ""]
    pinned: Int[Array, ""]
    banned: Int[Array, ""]
    damping: Float[Array, ""]
    steps: Int[Array, ""]


class Climb(NamedTuple):
    """Where a climb has got to. `trace` is the log likelihood after each step, and then NaN."""

    point: Parameters
    value: Float[Array, ""]
    expansions: tuple[Expansion, ...]
    damping: Float[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]
    trace: Float[Array, " step"]


def climb(objective: Objective, start: Start) -> Climb:
    """Damping falls after a step that gains what was predicted. A step that loses is not taken, and damping rises."""
    panels, least = jax.tree.map(lambda part: part[start.period], (objective.panels, objective.least))
    panels = [panel._replace(routes=jnp.where(panel.routes == start.banned, -1, panel.routes)) for panel in panels]
    limits = Limits(
        least, (jnp.arange(len(least)) != start.pinned)[:, None] | jnp.array([False, True]), ~objective.hard
    )

    trips = sum(panel.sizes.sum() for panel in panels)

    def evaluate(point: Parameters) -> tuple[Expansion, ...]:
        pairs = zip(panels, point.weights, strict=True)
        return tuple(expand(panel, point.links, weights, objective.law, objective.hard) for panel, weights in pairs)

    def iterate(state: tuple[Array, Climb, Trial]) -> tuple[Array, Climb, Trial]:
        step, now, trial = state
        expansions = evaluate(trial.point)
        value = jnp.asarray(sum(expansion.value for expansion in expansions))
        rounding, tolerance = _precision(value, trips)
        rose = value >= now.value - rounding
        trusted = trial.concave & (value - now.value + rounding > trial.predicted_gain / 4)
        damping = jnp.where(rose, now.damping / jnp.where(trusted, 5, 1), jnp.maximum(6 * now.damping, 1e-3))
        tried = trial.point, value, expansions
        point, value, expansions = jax.tree.map(lambda new, old: jnp.where(rose, new, old), tried, now[:3])
        trial, decrement = propose(panels, point, limits, expansions, damping)
        stuck = damping > _MOST_DAMPING
        trace = now.trace.at[step].set(value)
        converged = decrement < tolerance * jnp.where(stuck, 1e3, 1)
        return step + 1, Climb(point, value, expansions, damping, converged, stuck, trace), trial

    def unfinished(state: tuple[Array, Climb, Trial]) -> Array:
        return (state[0] < start.steps) & ~state[1].converged & ~state[1].stuck

    blank = tuple(Expansion.zeros(*panel.routes.shape) for panel in panels)
    no = jnp.array(False)
    lowest = jnp.array(-jnp.inf, least.dtype)
    first = Climb(start.point, lowest, blank, start.damping, no, no, jnp.full(STEPS_AT_ONCE, jnp.nan))
    return jax.lax.while_loop(unfinished, iterate, (jnp.array(0), first, Trial(start.point, jnp.zeros(()), no)))[1]


def merit(climbs: Climb) -> Float[Array, " start"]:
    """What ranks the starts: among those that reached one maximum, prefer one that got all the way."""
    margin = 1e-4 if climbs.value.dtype == jnp.float64 else 1e-2
    return climbs.value + margin * climbs.converged


def _precision(value: Array, trips: Array | int) -> tuple[Array | float, Array]:
    """The loss that a step may show through rounding, and the decrement at which a climb has converged."""
    if value.dtype == jnp.float64:
        return 0.0, 1e-8 + 1e-11 * jnp.abs(value)
    # Single precision cannot see the last gains in the likelihood, but still sees its slope.
    return 1e-6 * (jnp.abs(jnp.nan_to_num(value, neginf=0)) + trips), jnp.asarray(1e-6 + 1e-9 * trips)
