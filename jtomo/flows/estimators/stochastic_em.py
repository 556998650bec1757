"""The method `mle`: stochastic EM with Caffo, Jank and Jones's (2005) rules, and Louis's standard errors (Hazelton, 3.2)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # `scipy.optimize` loads on use, and most runs never need it.
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from jtomo.base.errors import option
from jtomo.base.linear import quadratic_forms
from jtomo.base.tables import Estimates, from_draws, from_normal
from jtomo.chains.devices import map_chains
from jtomo.chains.keys import as_key, chain_keys
from jtomo.chains.settings import SUPERCHAINS
from jtomo.chains.variates import Stream
from jtomo.flows.calibration.fisher_gradient import Conditional, first_points
from jtomo.flows.estimators.expected_information import expected_information, invert
from jtomo.flows.estimators.identified_groups import identification_warnings, identified, route_means, whole_groups
from jtomo.flows.estimators.louis_information import LEAST_DISPERSION, CompleteData, lower_bounds
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.mcmc.route_split import Unmerger
from jtomo.flows.model import DISPERSION
from jtomo.flows.tables import Fit, predictive
from jtomo.flows.task import FlowTask

_SWEEPS, _MOST_VALUES = 8, 2**24
# Normal quantiles for accepting a step and for sizing the next sample (75%), and for stopping (95%).
_Z_STEP, _Z_STOP = 0.674, 1.645
_GAIN_A_PARAMETER, _MOST_STEPS = 5e-4, 2000
_MOST_POLISHED, _MOST_FOR_ERRORS, _NEWTON_STEPS = 60, 2000, 10
_NEGLIGIBLE_PART = 1e-8


def _block(shared: tuple, chains: tuple[Array, Array]) -> Int[Array, "sweep coordinate chain"]:
    (conditional, key, means, dispersion, first), (numbers, points) = shared, chains
    stream = Stream.of(chain_keys(as_key(key), numbers))
    return conditional.sample(stream, points, means, dispersion, _SWEEPS, first)


class _Flows:
    """Chains of flows that carry on from one E-step to the next."""

    def __init__(self, task: FlowTask, means: np.ndarray) -> None:
        self.task = task
        self.system = System(task.model)
        size = task.model.periods * task.model.groups
        self.chains = max(
            task.sampling.chains or int(np.clip(2 ** (15 - np.ceil(np.log2(size))), 32, 256)), SUPERCHAINS
        )
        self.points = first_points(self.system, means, self.chains, task.key)
        self.sweeps = 0
        self.most_blocks = max(_MOST_VALUES // (size * self.chains * _SWEEPS), 1)
        self.conditional = Conditional.of(self.system, means, 0, self.points.T[:SUPERCHAINS])

    def retune(self, parameters: np.ndarray) -> None:
        means, dispersion = np.split(parameters, [self.task.model.groups])
        layout = self.conditional.schedule.layout
        self.conditional = Conditional.of(self.system, means, dispersion.sum(), self.points.T[:SUPERCHAINS], layout)

    def draw(self, parameters: np.ndarray, blocks: int) -> Int[np.ndarray, "sweep period group chain"]:
        """Draws after one block that lets the chains follow the parameters."""
        model = self.task.model
        key = jax.random.key_data(self.task.key)
        draws = []
        means, dispersion = np.split(parameters, [model.groups])
        for _ in range(1 + min(blocks, self.most_blocks)):
            shared = (
                self.conditional,
                key,
                means,
                dispersion if len(dispersion) else None,
                np.array(self.sweeps, np.int32),
            )
            draws.append(map_chains(_block, shared, (np.arange(self.chains), self.points), axis=-1))
            self.points = draws[-1][-1]
            self.sweeps += _SWEEPS
        return np.concatenate(draws[1:]).reshape(-1, model.periods, model.groups, self.chains)


def _ascend(flows: _Flows, parameters: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """Take a step only once the sample shows it to be uphill, and stop once the gain is shown to be small."""
    blocks = 1
    for step in range(1, _MOST_STEPS + 1):
        if step & (step - 1) == 0:
            flows.retune(parameters)
        draws = flows.draw(parameters, blocks)
        while True:
            data = CompleteData(draws)
            proposal = data.maximum(parameters)
            gain, error = data.gain(parameters, proposal)
            # The gain is measured on the sample that it was maximised on, which flatters it by this much.
            noise = _noise(data, proposal)
            small = max(gain - noise, gain / 2) + _Z_STOP * error < _GAIN_A_PARAMETER * len(parameters)
            if small or gain > _Z_STEP * error or (blocks := len(draws) // _SWEEPS) >= flows.most_blocks:
                break
            draws = np.concatenate([draws, flows.draw(parameters, -(-blocks // 3))])
        parameters, blocks = proposal, len(draws) // _SWEEPS
        if small or flows.task.out_of_time:
            return parameters, step, bool(small)
        earned = max(gain - noise, gain / 4, 1e-12)
        blocks = int(np.ceil(blocks * np.clip(max((2 * _Z_STEP * error / earned) ** 2, gain / earned - 1), 1, 2)))
    return parameters, _MOST_STEPS, False


def _noise(data: CompleteData, parameters: np.ndarray) -> float:
    """The gain in Q that Monte Carlo error alone would give."""
    by_chain = data.scores(parameters)[0][data.codes].sum(axis=(0, 1)) / data.sweeps
    complete = data.periods / (parameters[: data.groups] * (1 + parameters[data.groups :].sum()))
    return float((by_chain.var(axis=1, ddof=1) / data.chains / complete).sum() / 2)


def _louis(data: CompleteData, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The observed information in units of each parameter's complete-data sd; those sds; and the noise in the first."""
    complete = data.information(parameters)
    unit = np.maximum(np.abs(complete.diagonal()), 1e-3 / parameters.clip(min=1e-3)) ** -0.5
    first, second = (
        data.missing_information(parameters, slice(half, None, 2)) * np.outer(unit, unit) for half in (0, 1)
    )
    return complete * np.outer(unit, unit) - (first + second) / 2, unit, (first - second) / 2


def _polish(flows: _Flows, parameters: np.ndarray) -> np.ndarray:
    """Newton steps with Louis's information. EM crawls along a ridge, and its rule would stop it short of the top."""
    least = lower_bounds(flows.task.model.groups, parameters)
    for number in range(_NEWTON_STEPS):
        data = CompleteData(flows.draw(parameters, min(8 * 2**number, max(flows.most_blocks // 4, 1))))
        observed, unit, noise = _louis(data, parameters)
        values, vectors = np.linalg.eigh(observed)
        root = np.sqrt(np.maximum(np.abs(values), 2 * np.linalg.norm(noise @ vectors, axis=0) + 1e-4))
        room = np.minimum(np.maximum(least, parameters / 5) - parameters, -1e-12) / unit, (4 * parameters + unit) / unit
        step = scipy.optimize.lsq_linear(
            root[:, None] * vectors.T, vectors.T @ (unit * data.score(parameters)) / root, room
        ).x
        length = np.linalg.norm(root * (vectors.T @ step))
        parameters = parameters + unit * step / max(length, 1)
        if (length < 0.05 and number > 1) or flows.task.out_of_time:
            break
    return parameters


def _covariance(data: CompleteData, parameters: np.ndarray) -> tuple[np.ndarray, Bool[np.ndarray, " parameter"]] | None:
    """The inverse information (equation 6), and the parameters that are not at zero. None if noise swamps it."""
    observed, unit, noise = _louis(data, parameters)
    inside = parameters > np.where(np.arange(len(parameters)) < data.groups, 0.05 / data.periods, 5 * LEAST_DISPERSION)
    values, vectors = np.linalg.eigh(observed[np.ix_(inside, inside)])
    if (values <= np.linalg.norm(noise[np.ix_(inside, inside)] @ vectors, axis=0) + 1e-9).any():
        return None
    scaled = unit[inside, None] * vectors
    covariance = np.zeros_like(observed)
    covariance[np.ix_(inside, inside)] = scaled / values @ scaled.T
    return covariance, inside


@jax.jit
def _to_routes(unmerger: Unmerger, key: Array, flows: Array, means: Array, dispersion: Array | None) -> Array:
    draws = flows.shape[-1]
    log_means = jnp.log(jnp.maximum(means, 1e-30))[:, None].repeat(draws, 1)
    stream = Stream.of(chain_keys(key, jnp.arange(draws)))
    return unmerger.flows(
        stream, flows.astype(float), log_means, None if dispersion is None else dispersion.repeat(draws)
    ).T


def maximise_likelihood(task: FlowTask) -> Fit:
    model, level, groups = task.model, task.level, task.model.groups
    dispersed = DISPERSION in model.learned
    start = System(model).centres(model.grouped(model.prior), 0, 0).mean(axis=0) + 0.01
    flows = _Flows(task, start)
    parameters = np.r_[start, [1.0] * dispersed]
    with task.clock.phase("compile"):
        flows.draw(parameters, 1)
    with task.clock.phase("sampling"):
        parameters, steps, converged = _ascend(flows, parameters)
        flows.retune(parameters)
        if converged and len(parameters) <= _MOST_POLISHED:
            parameters = _polish(flows, parameters)
        draws = flows.draw(parameters, min(flows.most_blocks // 2 + 1, 256))
        covariance = np.zeros((0, 0))
        # A sum has a standard error if it has no part along these directions.
        unknown = sparse.eye_array(len(parameters), format="csr")
        flat = False
        if len(parameters) <= _MOST_FOR_ERRORS:
            if observed := _covariance(CompleteData(draws), parameters):
                covariance, unknown = observed[0], unknown[:, ~observed[1]]
            else:
                covariance, directions = invert(expected_information(model.incidence, model.informative, parameters))
                unknown, flat = sparse.csr_array(directions), True
        known = unknown.power(2).sum(axis=1) < _NEGLIGIBLE_PART

    routes = route_means(model, parameters[:groups])
    dispersion = parameters[groups:]
    kept = np.concatenate(draws[:: -(-len(draws) * flows.chains // 2048)], axis=-1).swapaxes(0, 1)
    route_flows = np.asarray(_to_routes(Unmerger.of(model), task.key, kept, routes, dispersion if dispersed else None))

    def variance(sums: sparse.csr_array) -> Float[np.ndarray, " sum"]:
        grouped, whole = whole_groups(model, sums)
        wanted = whole & ((grouped @ unknown[:groups]).power(2).sum(axis=1) < _NEGLIGIBLE_PART)
        forms = np.full(len(wanted), np.nan)
        forms[wanted] = quadratic_forms(grouped[wanted], covariance)
        return forms

    interval = partial(from_normal, level=level, least=0)
    warnings = identification_warnings(model)
    if flat:
        warnings.append(
            "The likelihood is nearly flat, so the estimate is one point on a ridge. Its standard errors are from the "
            "expected information for large counts, and are very wide along that ridge. "
            "Add periods, or use a method with a prior."
        )
    if not known.all():
        warnings.append(
            f"{(~known).sum():,} of the {len(known):,} parameters have no standard error: they lie at zero, or these "
            "periods do not identify them. Add periods, or use a method with a prior."
        )
    if not converged:
        warnings.append(
            f"Not converged: EM was still gaining after {steps:,} steps. Allow more time with {option('max_seconds')}."
        )
    spread = np.sqrt(covariance[-1, -1]) if known[-1] else np.nan
    return Fit(
        means=lambda sums: interval(sums @ routes, np.sqrt(variance(sums))),
        flows=lambda sums: from_draws(route_flows[None], level, sums),
        forecast=predictive(routes, variance(sparse.eye_array(len(routes), format="csr")), dispersion.sum(), level),
        parameters={"dispersion": Estimates(*interval(parameters[-1], spread))} if dispersed else {},
        converged=converged,
        warnings=warnings,
        details={"em_steps": steps, "chains": flows.chains},
        route_columns={"identified": identified(model)},
    )
