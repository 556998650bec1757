import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from jax.test_util import check_grads
from scipy import optimize, special, stats

import jtomo
from jtomo.base.counts import Counts
from jtomo.flows import ExactGradient, FlowProblem, LogitRouteChoice, NormalLikelihood, calibrate
from tests.oracles import EXAMPLE_3, solutions

pytestmark = pytest.mark.usefixtures("x64")
MEANS = np.array([4.0, 3, 6, 2, 9, 5])


def test_the_normal_likelihood_is_the_dense_gaussian_and_has_right_gradients():
    counts = np.array([[10, 20, 19, 9], [14, np.nan, 22, 13]])
    likelihood = NormalLikelihood(FlowProblem.from_arrays(EXAMPLE_3, counts, sd=[1, 2, 0.5, 3]))
    covariance = 1.7 * EXAMPLE_3 * MEANS @ EXAMPLE_3.T + np.diag(np.array([1, 4, 0.25, 9]) + 1 / 12)
    dense = sum(
        stats.multivariate_normal.logpdf(period[seen], (EXAMPLE_3 @ MEANS)[seen], covariance[np.ix_(seen, seen)])
        for period, seen in zip(counts, ~np.isnan(counts), strict=True)
    )
    assert likelihood(MEANS, 0.7) == pytest.approx(dense)
    check_grads(jax.jit(lambda means, dispersion: likelihood(means, dispersion)), (MEANS, 0.7), order=2, modes=["rev"])


def test_redundant_exact_counts_add_nothing():
    matrix = np.array([[1, 0], [0, 1], [1, 1]])
    means = np.array([400.0, 700])
    slopes = jax.jit(jax.grad(NormalLikelihood(FlowProblem.from_arrays(matrix, [420, 650, 1070]))))(means)
    assert np.asarray(slopes) == pytest.approx(np.array([420, 650]) / means - 1, abs=3e-3)


@pytest.mark.parametrize("dispersion", [None, 1.5])
def test_the_sampled_gradient_is_the_exact_one(dispersion):
    counts = [[10, 20, 19, 9], [6, 15, 9, 4]]
    listed = [solutions(EXAMPLE_3, period) for period in counts]

    def exact(means):
        law = stats.poisson(means) if dispersion is None else stats.nbinom(means / dispersion, 1 / (1 + dispersion))
        return sum(special.logsumexp(law.logpmf(points).sum(axis=1)) for points in listed)

    gradient = ExactGradient(FlowProblem.from_arrays(EXAMPLE_3, counts))
    draws = np.asarray(
        jax.lax.map(lambda key: gradient(key, MEANS, dispersion), jax.random.split(jax.random.key(0), 40))
    )
    errors = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    assert errors.max() < 0.005
    assert (np.abs(draws.mean(axis=0) - optimize.approx_fprime(MEANS, exact, 1e-6)) < 4.5 * errors).all()


@pytest.mark.long
@pytest.mark.parametrize("optimiser", [optax.adamw(0.05, weight_decay=1e-6), optax.lbfgs()])
def test_logit_dispersion_and_demand_are_recovered(optimiser):
    paths = [["a"], ["b", "c"], ["b", "d", "e"], ["c"], ["d", "e"]]
    routes = jtomo.Routes(list("12345"), list("AAABB"), list("CCCCC"), paths)
    costs = np.array([10.0, 12, 15, 6, 9])
    truth = LogitRouteChoice(routes, costs, np.array([900, 400]), 0.3)
    shares = np.exp(-0.3 * costs)
    assert np.asarray(truth()) == pytest.approx(
        np.r_[900 * shares[:3] / shares[:3].sum(), 400 * shares[3:] / shares[3:].sum()]
    )
    check_grads(jax.jit(lambda value: LogitRouteChoice(routes, costs, np.array([900, 400]), value)()), (0.3,), order=1)
    counts = np.random.default_rng(0).poisson(truth(), (20, 5)) @ routes.incidence().T
    likelihood = NormalLikelihood(FlowProblem(routes, Counts(routes.links, range(20), counts.astype(float))))

    def start(key):
        return LogitRouteChoice(
            routes, costs, 500 * jnp.exp(jax.random.normal(key, (2,)) / 2), jax.random.uniform(key, minval=0.05)
        )

    fit = calibrate(start, likelihood, optimiser, starts=4, steps=600)
    logs = np.log(np.r_[fit.model.demand, fit.model.dispersion])

    def loss(logs):
        return -likelihood(LogitRouteChoice(routes, costs, jnp.exp(logs[:2]), jnp.exp(logs[2]))())

    curvature = jax.jit(jax.hessian(loss))(logs)
    assert fit.converged
    assert (np.abs(logs - np.log([900, 400, 0.3])) < 4 * np.sqrt(np.diag(np.linalg.inv(curvature)))).all()
    assert fit.models.log_demand.shape == (4, 2)
    assert np.array_equal(fit.model.costs.value, costs)


@pytest.mark.long
def test_any_module_follows_the_exact_gradient():
    class Scaled(eqx.Module):
        log_factor: jax.Array

        def __call__(self):
            return jnp.exp(self.log_factor) * MEANS

    # Every route crosses the second link, so its count alone decides the exact maximum.
    problem = FlowProblem.from_arrays(EXAMPLE_3, [2, 5, 4, 2])
    exact = ExactGradient(problem, chains=8, sweeps=2)
    fit = calibrate(
        lambda key: Scaled(jax.random.normal(key)),
        NormalLikelihood(problem),
        optax.adam(0.1),
        starts=2,
        steps=300,
        exact=exact,
    )
    assert np.exp(fit.model.log_factor) == pytest.approx(5 / MEANS.sum(), rel=1e-3)


def test_the_likelihood_works_inside_a_numpyro_model():
    likelihood = NormalLikelihood(FlowProblem.from_arrays(np.eye(2), [300, 500]))

    def model():
        means = numpyro.sample("means", numpyro.distributions.Gamma(jnp.array([400.0, 400]), 1).to_event(1))
        numpyro.factor("counts", likelihood(means))

    density = numpyro.infer.util.log_density(model, (), {}, {"means": jnp.array([350.0, 450])})[0]
    expected = stats.gamma.logpdf([350, 450], 400) + stats.norm.logpdf(
        [300, 500], [350, 450], np.sqrt(np.array([350, 450]) + 1 / 12)
    )
    assert density == pytest.approx(expected.sum())


FAR = FlowProblem.from_arrays([[1, 1, 0], [0, 1, 1]], [10_000, 10_000], [5000.0] * 3)


@pytest.mark.parametrize("means", [(1000.0, 9000, 1000), (9900.0, 40, 12_000), (3.0, 200, 1)])
def test_the_sampled_gradient_follows_means_far_from_the_prior(means):
    shared = np.arange(10_001)
    points = np.c_[10_000 - shared, shared, 10_000 - shared]
    expected = special.softmax(stats.poisson.logpmf(points, means).sum(axis=1)) @ points / means - 1
    found = ExactGradient(FAR).estimate(jax.random.key(0), np.array(means))
    assert found.converged and (np.abs(found.gradient - expected) < 4.5 * found.sd).all()


def test_chains_that_cannot_mix_say_so():
    gradient = ExactGradient(FAR)
    stuck = eqx.tree_at(lambda of: of.conditional.schedule.coefficients, gradient, replace_fn=np.zeros_like)
    assert not stuck.estimate(jax.random.key(0), np.array([1000.0, 9000, 1000])).converged
    assert np.isnan(stuck(jax.random.key(0), np.array([1000.0, 9000, 1000]))).all()


class Ends(eqx.Module):
    log_mean: jax.Array

    def __call__(self):
        return jnp.array([1, 0, 1]) * jnp.exp(self.log_mean) + jnp.array([0, 9000, 0])


@pytest.mark.long
def test_calibration_by_the_sampled_gradient_ends_far_from_the_prior():
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 200))
    exact = ExactGradient(FAR)
    fit = calibrate(lambda _: Ends(jnp.log(3000.0)), NormalLikelihood(FAR), optimiser, starts=1, steps=200, exact=exact)
    assert fit.converged and np.exp(fit.model.log_mean) == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize(("rate", "arrives"), [(0.003, False), (0.1, True)])
def test_a_learning_rate_that_decays_too_soon_is_not_convergence(rate, arrives):
    optimiser = optax.adam(optax.exponential_decay(rate, 30, 0.5))
    fit = calibrate(lambda _: Ends(jnp.log(600.0)), NormalLikelihood(FAR), optimiser, starts=1, steps=400)
    assert np.ptp(fit.losses[0, -40:]) < 0.05
    assert fit.converged == arrives == (abs(np.exp(fit.model.log_mean) - 1000) < 30)


def test_a_calls_count_error_counts_and_modules_can_be_jitted():
    problem, means = FlowProblem.from_arrays([[1, 0], [0, 1], [1, 1]], [420, 650, 1070]), np.array([400.0, 700])
    default, noisy = jax.jit(NormalLikelihood(problem)), NormalLikelihood(problem, 0.1)
    assert float(default(means, count_error=0.1)) == pytest.approx(float(noisy(means)))
    assert float(noisy(means, count_error=0.0)) == pytest.approx(float(default(means)))
    slope = (noisy(means, count_error=0.10001) - noisy(means, count_error=0.09999)) / 2e-5
    assert float(jax.grad(lambda error: default(means, count_error=error))(0.1)) == pytest.approx(
        float(slope), rel=1e-5
    )
