"""The EM of section 2.2.2, which turns into Newton's method as it nears a maximum, and never goes downhill."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jtomo.times.mixture.em_step import Limits, Point, Trial, propose
from jtomo.times.mixture.likelihood import Expansion, expand
from jtomo.times.mixture.panels import Panel
from jtomo.times.model import Law

STEPS_AT_ONCE = 40
_TOLERANCE = 1e-8
_MOST_CAUTION = 1e7


class Terrain(NamedTuple):
    """What all starts share. Panels and the links' lower bounds have the periods along their first axis."""

    panels: tuple[Panel, ...]
    least: Float[Array, "period link 2"]
    hard: Bool[Array, ""]
    law: Law


class Start(NamedTuple):
    """A point from which to take up to `steps` steps. Link `pinned` keeps its mean and route `banned` is out, or -1."""

    point: Point
    period: Int[Array, ""]
    pinned: Int[Array, ""]
    banned: Int[Array, ""]
    caution: Float[Array, ""]
    steps: Int[Array, ""]


class Climb(NamedTuple):
    """Where a climb has got to. `trace` is the log likelihood after each step, and then NaN."""

    point: Point
    value: Float[Array, ""]
    expansions: tuple[Expansion, ...]
    caution: Float[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]
    trace: Float[Array, " step"]


def climb(terrain: Terrain, start: Start) -> Climb:
    """Caution falls after a step that gains what it promised. A step that loses is not taken, and caution rises."""
    panels, least = jax.tree.map(lambda part: part[start.period], (terrain.panels, terrain.least))
    panels = [panel._replace(routes=jnp.where(panel.routes == start.banned, -1, panel.routes)) for panel in panels]
    limits = Limits(least, (jnp.arange(len(least)) != start.pinned)[:, None] | jnp.array([False, True]), ~terrain.hard)

    def evaluate(point: Point) -> tuple[Expansion, ...]:
        pairs = zip(panels, point.weights, strict=True)
        return tuple(expand(panel, point.links, weights, terrain.law, terrain.hard) for panel, weights in pairs)

    def iterate(state: tuple[Array, Climb, Trial]) -> tuple[Array, Climb, Trial]:
        step, now, trial = state
        expansions = evaluate(trial.point)
        value = sum(expansion.value for expansion in expansions)
        rose = value >= now.value
        trusted = trial.concave & (value - now.value > trial.promise / 4)
        caution = jnp.where(rose, now.caution / jnp.where(trusted, 5, 1), jnp.maximum(6 * now.caution, 1e-3))
        tried = trial.point, value, expansions
        point, value, expansions = jax.tree.map(lambda new, old: jnp.where(rose, new, old), tried, now[:3])
        trial, gap = propose(panels, point, limits, expansions, caution)
        stuck = caution > _MOST_CAUTION
        trace = now.trace.at[step].set(value)
        converged = gap < (_TOLERANCE + 1e-11 * jnp.abs(value)) * jnp.where(stuck, 1e3, 1)
        return step + 1, Climb(point, value, expansions, caution, converged, stuck, trace), trial

    def unfinished(state: tuple[Array, Climb, Trial]) -> Array:
        return (state[0] < start.steps) & ~state[1].converged & ~state[1].stuck

    blank = tuple(Expansion.zeros(*panel.routes.shape) for panel in panels)
    no = jnp.array(False)
    lowest = jnp.array(-jnp.inf, least.dtype)
    first = Climb(start.point, lowest, blank, start.caution, no, no, jnp.full(STEPS_AT_ONCE, jnp.nan))
    return jax.lax.while_loop(unfinished, iterate, (jnp.array(0), first, Trial(start.point, jnp.zeros(()), no)))[1]
