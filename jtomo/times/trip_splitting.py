"""Method II of Yin et al. (2015, section 3), whose equations are cited: a route's trips are split in fixed ratios."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jtomo.chains import Task
from jtomo.times.mixture.multistart import MixtureFit

_MOST_STEPS = 20_000
_STEPS_AT_ONCE = 500
_OWN_SHARE = 0.02
_TOLERANCE = 1e-12


class Legs(NamedTuple):
    """Each link of each route, with the route's trips and their mean and variance on the Gaussian scale.

    With `rescaled` at 1, equation 27 gains Σ log w, which makes it the density of the durations, not of their parts.
    """

    route: Int[Array, " leg"]
    link: Int[Array, " leg"]
    trips: Float[Array, " leg"]
    mean: Float[Array, " leg"]
    variance: Float[Array, " leg"]
    floor: Float[Array, " link"]
    rescaled: Float[Array, ""]


class State(NamedTuple):
    """The ratios, each route's step length, the links' Gaussian parameters, and equation 27.

    `drift` is the last change of the log ratios, `streak` counts the steps since momentum was last dropped, and `gain`
    is what the last step without momentum gained.
    """

    ratios: Float[Array, " leg"]
    lengths: Float[Array, " route"]
    parameters: Float[Array, "link 2"]
    value: Float[Array, ""]
    drift: Float[Array, " leg"]
    streak: Float[Array, ""]
    gain: Float[Array, ""]


class Split(NamedTuple):
    """Each link's mean and variance, and the ratios of the legs of routes that have trips."""

    links: Float[np.ndarray, "link 2"]
    route: Int[np.ndarray, " leg"]
    link: Int[np.ndarray, " leg"]
    ratios: Float[np.ndarray, " leg"]
    trace: Float[np.ndarray, " iteration"]
    converged: bool
    rescaled: bool


def split_trips(fit: MixtureFit, task: Task) -> Split:
    """Start from method I, which also shares out the trips of unknown route and discounts the strays."""
    problem, law, (trips, residuals, squares) = fit.problem, fit.law, fit.sums
    column = {link: place for place, link in enumerate(problem.routes.links)}
    link = np.array([column[name] for path in problem.routes.paths for name in path])
    lengths = np.array([len(path) for path in problem.routes.paths])
    route = np.arange(len(lengths)).repeat(lengths)
    trips = np.where(trips > 1e-3, trips, 0)
    shift = residuals / np.maximum(trips, 1e-3)
    centres = law.parameters(*(problem.crossings @ fit.links).T)[0]
    variances = np.maximum(squares / np.maximum(trips, 1e-3) - shift**2, 0)
    # Equation 27 grows without bound as a link's ratios shrink to zero, unless trips along that link alone hold it.
    own, every = (problem.crossings.T @ part for part in (trips * (lengths == 1), trips))
    rescaled = bool(((every > 0) & (own < np.maximum(1.5, _OWN_SHARE * every)) & (own < every)).any())
    means = np.maximum(fit.links[:, 0], 1e-3 * fit.links[:, 0].mean())
    floor = law.parameters(means, fit.least[:, 1])[1]
    legs = Legs(route, link, trips[route], (centres + shift)[route], variances[route], floor, np.array(1.0 * rescaled))  # pyright: ignore
    ratios = means[link] / np.bincount(route, means[link])[route]
    first: Any = ratios, np.ones(len(lengths)), np.ones((len(means), 2)), -np.inf, 0 * ratios, 0.0, np.inf
    state: Any = State._make(map(np.asarray, first))
    with task.clock.phase("compile"):
        jax.block_until_ready(iterate(legs, state, 0, law.logarithmic))
    traces, converged = [], False
    while not converged and len(traces) * _STEPS_AT_ONCE < _MOST_STEPS and not (traces and task.out_of_time):
        with task.clock.phase("sampling"):
            state, trace, converged = jax.device_get(iterate(legs, state, _STEPS_AT_ONCE, law.logarithmic))
        traces.append(trace[~np.isnan(trace)])
    mean, variance = state.parameters.T
    if law.logarithmic:
        mean = np.exp(mean + variance / 2)
        variance = mean**2 * np.expm1(variance)
    links = np.where(every[:, None] > 0, np.c_[mean, variance], fit.links)
    kept = trips[route] > 0
    return Split(links, route[kept], link[kept], state.ratios[kept], np.concatenate(traces), bool(converged), rescaled)


@partial(jax.jit, static_argnames="logarithmic")
def iterate(legs: Legs, state: State, steps: int, logarithmic: bool) -> tuple[State, Array, Bool[Array, ""]]:
    """Take up to `steps` steps, and give equation 27 after each."""

    def settled(state: State) -> Array:
        return state.gain < _TOLERANCE * legs.trips.sum()

    def advance(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        state = _step(legs, carry[1], logarithmic)
        return carry[0] + 1, state, carry[2].at[carry[0]].set(state.value)

    first = jnp.array(0), state, jnp.full(_STEPS_AT_ONCE, jnp.nan)
    _, state, trace = jax.lax.while_loop(lambda carry: (carry[0] < steps) & ~settled(carry[1]), advance, first)
    return state, trace, settled(state)


def _step(legs: Legs, state: State, logarithmic: bool) -> State:
    by_link = partial(jax.ops.segment_sum, segment_ids=legs.link, num_segments=len(legs.floor))

    def by_route(values: Array) -> Array:
        return jax.ops.segment_sum(values, legs.route, len(state.lengths), indices_are_sorted=True)

    def parts(ratios: Array) -> tuple[Array, Array]:
        """The mean and variance of each leg's times, on the Gaussian scale."""
        if logarithmic:
            return legs.mean + jnp.log(ratios), legs.variance
        return legs.mean * ratios, legs.variance * ratios**2

    # The published alternation crawls along chains of links, so Nesterov's momentum carries it on while that helps.
    ratios = jnp.maximum(state.ratios * jnp.exp(state.streak / (state.streak + 3) * state.drift), 1e-9)
    ratios /= by_route(ratios)[legs.route]
    # Equations 30 and 31, or 37 and 38.
    centres, variances = parts(ratios)
    trips = jnp.maximum(by_link(legs.trips), 1e-9)
    means = by_link(legs.trips * centres) / trips
    spreads = jnp.maximum(by_link(legs.trips * (variances + (centres - means[legs.link]) ** 2)) / trips, legs.floor)
    mean, variance = means[legs.link], spreads[legs.link]

    def per_trip(ratios: Array) -> Array:
        centres, variances = parts(ratios)
        density = -(jnp.log(2 * math.pi * variance) + (variances + (centres - mean) ** 2) / variance) / 2
        return density + legs.rescaled * jnp.log(ratios) - (centres if logarithmic else 0)

    # A Gauss–Newton step on each route's ratios that keeps their sum: for normal times, equations 33 and 34.
    before, slope = jax.jvp(per_trip, (ratios,), (jnp.ones_like(ratios),))
    ease = (
        variance * ratios**2
        if logarithmic
        else 1 / ((legs.mean**2 + legs.variance) / variance + legs.rescaled / ratios**2 + 1e-30)
    )
    step = ease * (slope - (by_route(ease * slope) / by_route(ease))[legs.route])
    tried = jnp.maximum(ratios + state.lengths[legs.route] * step, jnp.maximum(ratios / 10, 1e-9))
    tried /= by_route(tried)[legs.route]
    gains = by_route(legs.trips * (per_trip(tried) - before))
    rose = gains >= 0
    value = jnp.vdot(legs.trips, before) + jnp.maximum(gains, 0).sum()
    lengths = jnp.where(rose, jnp.minimum(2 * state.lengths, 1), jnp.maximum(state.lengths / 4, 1e-6))
    ratios = jnp.where(rose[legs.route], tried, ratios)
    gain = value - state.value
    helped = gain > _TOLERANCE * legs.trips.sum()
    plain = state.streak == 0
    new = ratios, lengths, jnp.stack([means, spreads], 1), value, jnp.log(ratios / state.ratios)
    kept = jax.tree.map(lambda new, old: jnp.where(gain >= 0, new, old), new, state[:5])
    # A route whose step was refused may yet gain from a shorter one.
    gain = jnp.where(plain, gain - (gain >= 0) * jnp.minimum(gains, 0).sum(), state.gain)
    return State._make((*kept, jnp.where(helped, state.streak + 1, 0), gain))
