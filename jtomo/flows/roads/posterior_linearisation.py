"""Iterated posterior linearisation (García-Fernández and others, 2015) of the user equilibrium.

Each round solves the equilibria of draws from the last posterior, averages them into a linear response, and takes
Gauss-Newton steps on the logarithm of the demand under that response.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtomo.assignment.column_generation import Assigned
from jtomo.assignment.parallel import affordable, in_threads
from jtomo.assignment.paths import Paths
from jtomo.chains import Task
from jtomo.chains.keys import seed_of
from jtomo.flows.roads.ensemble import Member, Response
from jtomo.flows.roads.model import RoadModel
from jtomo.flows.roads.posterior import Posterior

GAP = 1e-5
_MEMBER_GAP, _LEAST_ROUNDS, _MOST_ROUNDS, _MOST_STEPS = 1e-4, 3, 12, 8
_MOST_MEMBERS = 64
# The root mean square move in a round, in posterior sds, of the flows and of the demand; and the change in those sds.
_SETTLED_MEANS, _SETTLED_SPREAD = 0.25, 0.1


class Found(NamedTuple):
    """The posterior, the equilibrium of the prior scaled to the counts, and how the search ended."""

    posterior: Posterior
    of_prior: Assigned
    members: list[Member]
    rounds: int
    converged: bool


def find_posterior(model: RoadModel, task: Task) -> Found:
    growth, of_prior = _scaled_prior(model)
    centre, scales = np.full(len(model.demand.pairs), np.log(growth)), model.scales
    size, seed = min(affordable(model.demand, model.counting.shape[1]), _MOST_MEMBERS), seed_of(task.key)
    posterior, members, settled, rounds = None, [], False, 0
    while not (settled or rounds == _MOST_ROUNDS or (posterior is not None and task.out_of_time)):
        rounds += 1
        # A member keeps its random numbers from round to round, so that the rounds can settle.
        generators = [np.random.default_rng([seed, 3, number]) for number in range(size // (1 + (rounds == 1)))]
        demands, factors = _drawn(model, posterior, centre, generators)
        if rounds > 2:
            # Ever shorter moves keep a count from being an outlier in one round and explained in the next.
            kept = 1 - 2 / rounds
            demands = (1 - kept) * demands + kept * np.array([member.demand for member in members])
            factors = (1 - kept) * factors + kept * np.array([member.log_factors for member in members])
        starts = [member.assigned.paths for member in members] + [of_prior.paths] * size
        members = in_threads(partial(_member, model), demands, factors, starts)
        tallied = [one._replace(assigned=model.tallies.on_equilibrium(one.assigned, one.demand)) for one in members]
        response = Response.of(tallied, model.tallies.padded(model.costs.toll), np.random.default_rng([seed, 4]))
        inflation = np.ones(len(model.observed)) if posterior is None else posterior.inflation
        before, posterior = posterior, _gauss_newton(Posterior.of(model, response, centre, scales, inflation))
        centre, scales = posterior.mean.log_growth(model)[:, 0], posterior.scales
        settled = before is not None and rounds >= _LEAST_ROUNDS and _has_settled(before, posterior, tallied)
    assert posterior is not None
    of_prior = model.tallies.on_equilibrium(of_prior, growth * model.demand.routed_trips)
    return Found(posterior, of_prior, members, rounds, settled)


def _drawn(
    model: RoadModel, posterior: Posterior | None, centre: np.ndarray, generators: list[np.random.Generator]
) -> tuple[Float[np.ndarray, "member routed"], Float[np.ndarray, "member 2 link"]]:
    """A demand and log factors for each member: from the posterior, or at first from the prior's local errors alone."""
    routed, links = model.demand.routed, model.counting.shape[1]
    scales = model.scales if posterior is None else posterior.scales
    variance = model.cell_variance(scales)[:routed]
    if posterior is None:
        growths = np.sqrt(variance) * np.array([generator.standard_normal(routed) for generator in generators])
        factors = scales.route_choice_error * np.array([one.standard_normal((2, links)) for one in generators])
    else:
        deviations = posterior.deviations(generators)
        growths = deviations.log_growth(model)[:routed].T
        factors = np.moveaxis(posterior.mean.log_factors + deviations.log_factors, -1, 0)
    return model.trips * np.exp(centre[:routed] + growths - variance / 2), factors


def _member(model: RoadModel, demand: np.ndarray, log_factors: np.ndarray, start: Paths) -> Member:
    costs = model.costs.scaled(log_factors[:, : len(model.costs.toll)])
    return Member(demand, log_factors, model.assigner(demand, costs, _MEMBER_GAP, start, margin=5))


def _scaled_prior(model: RoadModel) -> tuple[float, Assigned]:
    """The one factor at which the prior's equilibrium has the counts' total, and that equilibrium."""
    trips, growth = model.demand.routed_trips, 1.0
    paths = model.assigner.all_or_nothing(model.costs.free_flow_time + model.costs.toll)
    for gap in (1e-3, GAP):
        modelled = (model.counting @ model.tallies.on_paths(paths).flows(growth * trips)).sum()
        growth *= max(model.observed.sum(), 1) / modelled if modelled > 0 else 1
        assigned = model.assigner(growth * trips, model.costs, gap, paths)
        paths = assigned.paths
    return growth, assigned  # pyright: ignore[reportPossiblyUnboundVariable]


def _gauss_newton(posterior: Posterior) -> Posterior:
    for _ in range(_MOST_STEPS):
        posterior = posterior.with_scales_learned()
        step = posterior.mean.log_growth(posterior.model)[:, 0] - posterior.centre
        # What the exponential's linear form misses is half the square of the step.
        if np.average(step**2, weights=posterior.model.demand.pairs["flow"]) < 0.05**2 and np.abs(step).max() < 0.3:
            break
        posterior = posterior.moved_to(posterior.centre + step / max(1, np.abs(step).max()))
    return posterior


def _has_settled(before: Posterior, after: Posterior, members: list[Member]) -> bool:
    model = after.model
    variance = np.var([member.assigned.flows for member in members], axis=0, ddof=1).sum()
    flows = np.sqrt(((after.flows - before.flows) ** 2).sum() / max(variance, 1e-12))
    moved = (after.mean.log_growth(model) - before.mean.log_growth(model))[: model.demand.routed, 0]
    demand = np.sqrt(np.average(moved**2 / model.cell_variance(after.scales)[: len(moved)], weights=model.trips))
    spread = np.abs(np.log(after.precision.diagonal() / before.precision.diagonal()).mean()) / 2
    return bool(max(flows, demand) < _SETTLED_MEANS and spread < _SETTLED_SPREAD)
