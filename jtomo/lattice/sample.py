"""`lattice.sample`: whole-number flows that meet the counts, under the user's own log density."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jtomo.base.errors import InputError, warning_if
from jtomo.chains import Plan, Sampler, Sampling, Task
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, host_generator
from jtomo.chains.sampler import Host
from jtomo.chains.settings import SUPERCHAINS, superchain_of
from jtomo.lattice.directions import fit_directions
from jtomo.lattice.region import Region
from jtomo.lattice.slice_sampler import CEILING, SliceSampler, SliceState
from jtomo.lattice.starts import WALKERS, find_starts

# The pilot has many chains however few the user wants, because each may find another mode.
_PILOT_CHAINS, _PILOT_PHASES, _WARMUP = 64, (40, 40, 60, 100, 1), 100
_LARGEST_ROUNDING = 0.05


class Sample(NamedTuple):
    """Draws from the lattice, as NumPy arrays.

    Attributes:
        points: The draws.
        converged: Whether R-hat is under 1.01 and ESS is over 400, for every route and for the log density.
        rhat: Each route's R-hat, which is 1 for a route that is rightly constant.
        ess: Each route's effective sample size.
        warnings: Why the run did not converge, and anything else to know.
        log_density: Its value at each draw.
    """

    points: Int[np.ndarray, "chain draw route"]
    converged: bool
    rhat: Float[np.ndarray, " route"]
    ess: Float[np.ndarray, " route"]
    warnings: list[str]
    log_density: Float[np.ndarray, "chain draw"]


@job
def sample(
    key: Seed,
    incidence: Any,
    counts: Any,
    log_density: Callable[[Array], ArrayLike],
    chains: int = 32,
    draws: int | None = 1000,
    *,
    thin: int = 4,
    start: Any = None,
    max_seconds: float | None = None,
) -> Sample:
    """Sample the whole numbers x ≥ 0 with Ax = y, in proportion to exp(log_density(x)).

    It slice-samples (Neal, 2003) along an adaptive lattice basis (Hazelton, 2015, section 4.3). The set-up and the
    pilot phases run on the host, so call it outside `jit`.

    Args:
        key: A JAX key or a whole-number seed.
        incidence: A, shaped (link, route), dense or sparse, in whole numbers from 0 up.
        counts: y, shaped (link), with NaN for not measured.
        log_density: A JAX function from one point, shaped (route), to a scalar, which may be −inf. The point comes
            as doubles, or as integers if the function needs them, as it does to index a table.
        chains: How many chains to run.
        draws: Draws to keep from each, or None to go on until the run has converged.
        thin: Sweeps between kept draws.
        start: A point of finite density, or several, for a support too small for a random search to find.
        max_seconds: When to stop, converged or not; by default 600 without `draws`, and never with them.

    Returns:
        `points`, shaped (chain, draw, route), and `converged`, with the R-hat, the ESS and any warnings.
    """
    sampling = Sampling(chains=chains, draws=draws, thin=thin, max_seconds=max_seconds)
    task = Task.begin("lattice", key, sampling, method="slice", level=0.95)
    region = Region.of(incidence, counts)
    routes = len(region.bounded)
    densities, rounding = _over_points(log_density, routes)
    compiled = jax.jit(densities)

    def evaluate(points: np.ndarray) -> np.ndarray:
        return np.asarray(compiled(np.resize(points, (WALKERS, routes))), float)[: len(points)]

    starts = find_starts(region, evaluate, _checked(start, region), _PILOT_CHAINS, host_generator(task.key))
    directions = fit_directions(region, starts, starts[:SUPERCHAINS])
    untuned = SliceSampler(directions, np.array(region.largest, float), densities, Host(region))
    sampler, state = _pilot(task, untuned, SliceState.at(starts, evaluate(starts)))
    plan = Plan(
        chains=32,
        warmup=(_WARMUP,),
        name=lambda quantity: f"route {quantity}" if quantity < routes else "the log density",
    )
    run = task.sample(sampler, lambda chains: _chains_of(state, superchain_of(chains)), plan)

    points, values = run.draws["points"], run.draws["log_density"]
    doubts = [
        *warning_if(
            rounding * np.abs(values).max() > _LARGEST_ROUNDING,
            "log_density is too large for its precision. Use doubles, or leave out its constant terms.",
        ),
        *warning_if(
            points.max() > CEILING / 16,
            "A route that no count bounds grew without limit. Make log_density fall off along it.",
        ),
    ]
    notes = [
        *warning_if(run.state.saw_invalid.any(), "log_density was NaN or +inf in places, which were given no mass."),
        *warning_if(chains == 1, "One chain cannot show that it missed a mode. Run 8 or more."),
    ]
    rhat, ess = run.diagnostics.rhat[:routes], run.diagnostics.ess[:routes]
    return Sample(points, bool(run.converged) and not doubts, rhat, ess, [*run.warnings, *doubts, *notes], values)


def _pilot(task: Task, sampler: SliceSampler, state: SliceState) -> tuple[Sampler, SliceState]:
    """The tuned sampler, and a state whose first chains are the superchains' starts."""
    sampling = replace(task.sampling, chains=_PILOT_CHAINS, draws=1, thin=1)
    plan = Plan(chains=_PILOT_CHAINS, warmup=_PILOT_PHASES)
    run = replace(task, sampling=sampling).sample(sampler, lambda chains: _chains_of(state, np.arange(chains)), plan)
    if run.state.sweeps[0] < sum(_PILOT_PHASES) and not task.out_of_time:
        raise KeyboardInterrupt  # The driver held it back, but there are no draws to save yet.
    return run.sampler, run.state


def _chains_of(state: SliceState, numbers: Int[np.ndarray, " chain"]) -> SliceState:
    return jax.tree.map(lambda leaf: leaf[numbers], state)


def _over_points(log_density: Callable[[Array], ArrayLike], routes: int) -> tuple[Callable[[Array], Array], float]:
    """The log density of many points, and its relative rounding error."""
    if not callable(log_density):
        raise InputError(f"log_density is a {type(log_density).__name__}. Give a JAX function of one point.")

    def result_for(dtype: type) -> Any:
        return jax.eval_shape(lambda point: jnp.asarray(log_density(point)), jax.ShapeDtypeStruct((routes,), dtype))

    # Doubles come first: an integer times the user's single-precision constant would stay in single precision.
    try:
        dtype, result = np.float64, result_for(np.float64)
    except (TypeError, IndexError, ValueError):
        try:
            dtype, result = np.int64, result_for(np.int64)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError("JAX cannot trace log_density. Use jax.numpy, and jnp.where in place of `if`.") from error
    if result.shape != ():
        raise InputError(f"log_density gives shape {result.shape}. Give one number for a point, such as the sum.")
    rounding = float(jnp.finfo(result.dtype).eps) if jnp.issubdtype(result.dtype, jnp.floating) else 0.0
    return jax.vmap(lambda point: jnp.asarray(log_density(point.astype(dtype)))), rounding


def _checked(start: Any, region: Region) -> Int[np.ndarray, "point route"] | None:
    if start is None:
        return None
    points = np.atleast_2d(np.asarray(start, float))
    if points.shape[1:] != region.bounded.shape or not len(points) or not region.holds(points):
        raise InputError("start must give each route a whole number from 0 up, and meet the counts.")
    return points.astype(np.int64)
