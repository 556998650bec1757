"""The state-space form against a dense Gaussian over all flows, and the Gibbs sampler against its own prior."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse, stats

from experiments.ranks_dynamic import draw_prior, simulate, small_sampler
from jtomo.dynamic import DynamicProblem
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.inference import lbfgs
from jtomo.dynamic.inference.map import Mode
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.state_space import moments
from jtomo.dynamic.state_space.layout import EXACTNESS
from jtomo.dynamic.state_space.parameters import Parameters
from tests.oracles import z_scores

pytestmark = pytest.mark.usefixtures("x64")
INCIDENCE, LAGS = np.array([[1, 1, 0, 1], [0, 1, 1, 1]]), np.array([[0, 1, 0, 0], [0, 2, 0, 1]])
DRAWS = 10_000
# The most variance that the model lends to an exact count of this size.
LENT = (100 * EXACTNESS) ** 2


def dense_prior(model, design, parameters):
    """The covariance of every (period, route), written out from the model's definition."""
    periods, routes = model.scale.shape
    apart = np.abs(np.subtract.outer(*[np.arange(periods)] * 2))
    steps = np.eye(periods * routes) - np.kron(np.eye(periods, k=-1), parameters.transition)
    shocks = parameters.noise * design.volatility
    shocks[0] = parameters.noise_sd**2 / (1 - parameters.memory**2)
    relative = linalg.inv(steps) @ np.diag(shocks.ravel()) @ linalg.inv(steps).T
    relative += np.kron(parameters.factor_sd[0] ** 2 * parameters.factor_memory[0] ** apart, np.ones((routes, routes)))
    level, scale = model.level_scale.ravel(), model.scale.ravel()
    white = np.tensordot([parameters.dispersion, parameters.scatter**2, 1], design.noise_parts, 1).ravel()
    lasting = np.kron(np.ones((periods, periods)), np.eye(routes))
    return np.outer(scale, scale) * relative + np.outer(level, level) * lasting + np.diag(white)


@pytest.mark.parametrize("lags", [0 * LAGS, LAGS], ids=["unlagged", "lagged"])
def test_likelihood_moments_and_draws_match_a_dense_gaussian(lags):
    generator, early = np.random.default_rng(0), lags.max()
    sums = np.zeros((8, 2, 9 + early, 4))
    for period, link, route in np.ndindex(8, 2, 4):
        sums[period, link, early + period - lags[link, route], route] = INCIDENCE[link, route]
    truth = generator.poisson([20, 40, 8, 15], (9 + early, 4)) * 1.0
    counts = np.tensordot(sums, truth)
    survey = truth[early : early + 2].copy()
    counts[3] = counts[5, 0] = survey[0, 1] = survey[:, 2] = survey[1, 0] = np.nan
    series = Series.of(DynamicProblem.from_arrays(INCIDENCE, counts, survey, lags, sd=[0, 1.5]), None, 0, 1)
    model = DynamicModel.of(series, "relative", "full", "learn", 0, True)
    design = model.design(model.profile.first)
    transition = generator.normal(0, 0.3, (4, 4))
    scales = 0, 0.5, 0.2, [0.7, 0, 0], [0.2, 1, 1], 1.3, 0.1
    parameters = Parameters(transition, generator.uniform(0.01, 0.1, 4), *(np.array(x, float) for x in scales))

    seen, known = ~np.isnan(counts), series.surveyed.ravel()
    view = np.r_[sums[seen].reshape(-1, truth.size), np.eye(truth.size)[known]]
    prior = dense_prior(model, design, parameters)
    values = view @ (truth - model.scale).ravel()
    spread = view @ prior @ view.T + np.diag(np.r_[np.broadcast_to([0, 1.5**2], (8, 2))[seen], np.zeros(known.sum())])
    gain = linalg.solve(spread, view @ prior).T
    mean = model.scale.ravel() + gain @ values
    covariance = prior - gain @ view @ prior

    @jax.jit
    def everything(design, parameters):
        draws = jax.vmap(design.draw, (0, None))(jax.random.split(jax.random.key(0), DRAWS), parameters)
        return design.log_likelihood(parameters), design.smooth(parameters), draws.flows.reshape(DRAWS, -1)

    likelihood, smoothed, draws = jax.device_get(everything(design, parameters))
    assert likelihood == pytest.approx(stats.multivariate_normal.logpdf(values, cov=spread), abs=1e-4)
    fit = moments.at_mode(model, Mode(design, None, parameters, smoothed, {}, []))
    np.testing.assert_allclose(fit.mean.ravel()[~known], mean[~known], atol=1e-4)
    for totals in (sparse.eye_array(truth.size, format="csr"), series.crossings):
        expected = np.diag(totals @ covariance @ totals.T)
        np.testing.assert_allclose(fit.variance(series.known_part(totals)[1]), expected, atol=1e-4)
    draws, covariance, variance = (
        draws[:, ~known],
        covariance[np.ix_(~known, ~known)],
        np.diag(covariance)[~known] + LENT,
    )
    assert (np.abs(draws.mean(axis=0) - mean[~known]) < 4.5 * np.sqrt(variance / DRAWS) + 1e-4).all()
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / DRAWS)
    assert (np.abs(np.cov(draws.T) - covariance) < 5 * errors + 1e-4).all()


@pytest.mark.long
@pytest.mark.parametrize("transition", ["diagonal", "full"])
def test_gibbs_keeps_the_joint_distribution(transition):
    """Geweke (2004): new data and a Gibbs step, in turn, must leave the parameters with their prior."""
    sampler = small_sampler(transition)
    chains = 1000
    steps = 30
    first, fresh = (draw_prior(sampler, np.random.default_rng(seed), size) for seed, size in ((0, chains), (1, 50_000)))

    def alternate(state, key):
        data_key, step_key = jax.random.split(key)
        values = simulate(sampler, data_key, state)[0]
        informed = eqx.tree_at(lambda sampler: sampler.design.values, sampler, values)
        state = informed.step(step_key[None], jax.tree.map(lambda leaf: leaf[None], state))[0]
        state = {name: state[name][0] for name in first}
        return state, state

    keys = jax.random.split(jax.random.key(0), (chains, steps))
    path = jax.device_get(jax.jit(jax.vmap(lambda state, keys: jax.lax.scan(alternate, state, keys)[1]))(first, keys))
    for name, values in path.items():
        values, prior = (np.arcsinh(x) if name == "transition" else np.log(x) for x in (values, fresh[name]))
        assert np.var(values[:, -1] - values[:, 0], axis=0).min() > prior.var(axis=0).min(), "the chains must move"
        for power in (1, 2):
            assert z_scores((values - prior.mean(0)) ** power, ((prior - prior.mean(0)) ** power).mean(0)).max() < 4.5


def test_the_kernels_lower_for_cuda_and_are_traced_once_for_data_of_one_shape():
    sampler = small_sampler("full")
    other = small_sampler("full", seed=1)
    traces, keys = [], jax.random.split(jax.random.key(0), 2)
    state = draw_prior(sampler, np.random.default_rng(0), 2)
    climb = jax.tree.map(lambda leaf: leaf[0], lbfgs.begin(np.zeros((1, sampler.prior.size))))

    @jax.jit
    def kernels(sampler):
        traces.append(1)
        climbed = lbfgs.advance((sampler.design, sampler.prior), climb).move
        return sampler.step(keys, jax.tree.map(jnp.asarray, state))[0], climbed, sampler.design.smooth(sampler.held)[1]

    lowered = kernels.trace(sampler).lower(lowering_platforms=("cuda",)).as_text()
    kernels.trace(other)
    assert "cusolver" in lowered and "callback" not in lowered and len(traces) == 1
