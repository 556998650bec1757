import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jtomo.chains.keys import as_key, chain_keys
from jtomo.chains.special import digamma_gap, log_rising_excess, negative_binomial_terms
from jtomo.chains.variates import Stream, binomial, log_gamma, poisson

SHAPE = 400, 250


@pytest.fixture
def stream():
    return Stream.of(chain_keys(as_key(5), jnp.arange(SHAPE[1])))


def assert_follows(draws, law):
    """Kolmogorov-Smirnov on the randomised probability transform, which is uniform for a discrete law too."""
    draws = np.asarray(draws, float).ravel()
    uniform = law.cdf(draws - 1) + np.random.default_rng(0).random(len(draws)) * (law.cdf(draws) - law.cdf(draws - 1))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4


def test_uniforms_are_uncorrelated_across_counters_chains_blocks_and_forks(stream):
    first = np.asarray(stream.uniform(SHAPE[:1], jnp.float32))
    others = [stream.uniform(SHAPE[:1], jnp.float32, 1), stream.fork(1).uniform(SHAPE[:1], jnp.float32)]
    assert stats.kstest(first.ravel(), "uniform").pvalue > 1e-4
    for other in [*others, np.roll(first, 1, 0), np.roll(first, 1, 1)]:
        pairs = np.histogram2d(first.ravel(), np.ravel(other), 16, [[0, 1], [0, 1]])[0]
        assert stats.chisquare(pairs.ravel()).pvalue > 1e-4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [0.002, 0.6, 1.0, 7.5, 3e4])
def test_log_gamma(x64, stream, shape, dtype):
    draws = np.asarray(jax.jit(log_gamma)(stream, jnp.full(SHAPE, shape, dtype)), float).ravel()
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("trials", "chance"), [(0, 0.3), (1, 0.5), (19, 0.5), (21, 0.5), (900, 0.999), (3e4, 0.2), (1e9, 0.7)]
)
def test_binomial(x64, stream, trials, chance):
    full = jnp.ones(SHAPE, np.float64 if trials > 1e5 else np.float32)
    draws = jax.jit(binomial)(stream, trials * full, float(special.logit(chance)) * full)
    assert_follows(draws, stats.binom(int(trials), chance))


@pytest.mark.parametrize("mean", [0.01, 9.5, 10.5, 2e4, 1e9])
def test_poisson(x64, stream, mean):
    assert_follows(
        jax.jit(poisson)(stream, jnp.full(SHAPE, mean, np.float64 if mean > 1e5 else np.float32)), stats.poisson(mean)
    )


@pytest.mark.parametrize(("start", "change"), [(1, 1), (1, 50), (7, -6), (1e4, 100), (1e6, -1000), (1.6e7, 4000)])
def test_log_gamma_differences_hold_in_single_precision(start, change):
    exact = special.gammaln(start + change) - special.gammaln(start) - change * np.log(start)
    assert log_rising_excess(jnp.float32(start), jnp.float32(change)) == pytest.approx(
        exact, abs=1e-4 + 2e-7 * abs(change)
    )


def test_negative_binomial_terms_differ_from_the_log_density_by_the_value_alone(x64):
    value = np.arange(60.0)[:, None]
    means = np.array([0.01, 3.0, 40.0])
    dispersions = np.array([5.0, 0.01, 2.0])
    gap = negative_binomial_terms(value, means, dispersions) - stats.nbinom.logpmf(
        value, means / dispersions, 1 / (1 + dispersions)
    )
    assert np.ptp(gap, axis=1).max() < 1e-4
    assert np.abs(digamma_gap(means, value) - special.digamma(means + value) + special.digamma(means)).max() < 0.002
