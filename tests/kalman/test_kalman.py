"""The engine against one dense Gaussian over every state and observation."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jtomo import kalman
from jtomo.kalman.striding import best_stride

pytestmark = pytest.mark.usefixtures("x64")
PERIODS, STATES, DETECTORS, DRAWS = 14, 4, 3, 20_000


@jax.jit
def everything(model, observed):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    draws = jax.vmap(kalman.sample, (0, None, None))(keys, model, observed)
    return kalman.filter(model, observed), kalman.smooth(model, observed), kalman.log_likelihood(model, observed), draws


def random_case(kind, seed=0):
    generator = np.random.default_rng(seed)
    time = (PERIODS,) if kind == "varying" else ()

    def covariance(size, *first):
        root = generator.normal(size=(*first, size, size))
        return root @ root.mT / size + 0.1 * np.eye(size)

    model = kalman.StateSpace(
        kalman.Gaussian(generator.normal(size=STATES), covariance(STATES)),
        generator.normal(0, 0.4, (*time, STATES, STATES)),
        covariance(STATES, *time),
        generator.normal(size=(*time, DETECTORS, STATES)),
        covariance(DETECTORS, *time),
    )
    if kind == "diagonal":
        shapes = {"transition": (PERIODS, STATES), "transition_noise": STATES, "observation_noise": DETECTORS}
        model = model._replace(**{name: kalman.Diagonal(generator.uniform(0.2, 1, n)) for name, n in shapes.items()})
    observed = generator.normal(0, 2, (PERIODS, DETECTORS))
    observed[generator.random(observed.shape) < 0.3] = observed[4] = np.nan
    return model, observed


def dense_posterior(model, observed):
    """The mean and covariance of all the states, and the log density of the observations."""
    transitions, shocks, views, errors = (
        np.broadcast_to(m, (PERIODS, *m.shape[-2:]))
        for m in (m.values[..., None] * np.eye(m.values.shape[-1]) if isinstance(m, tuple) else m for m in model[1:])
    )
    steps = np.eye((PERIODS + 1) * STATES)
    steps[STATES:, :-STATES] -= linalg.block_diag(*transitions)
    paths = np.linalg.inv(steps)[STATES:]
    mean = paths[:, :STATES] @ model.initial.mean
    covariance = paths @ linalg.block_diag(model.initial.covariance, *shocks) @ paths.T
    seen = ~np.isnan(observed).ravel()
    view = linalg.block_diag(*views)[seen]
    values = observed.ravel()[seen]
    spread = view @ covariance @ view.T + linalg.block_diag(*errors)[np.ix_(seen, seen)]
    gain = np.linalg.solve(spread, view @ covariance).T
    density = stats.multivariate_normal.logpdf(values, view @ mean, spread)
    return mean + gain @ (values - view @ mean), covariance - gain @ view @ covariance, density


def assert_moments(states, period, mean, covariance, tolerance=1e-9):
    own = slice(period * STATES, (period + 1) * STATES)
    np.testing.assert_allclose(states.mean, mean[own], atol=tolerance)
    np.testing.assert_allclose(states.covariance, covariance[own, own], atol=tolerance)


def at(states, period):
    return kalman.Gaussian(*(np.asarray(values)[period] for values in states))


def until(observed, period):
    return np.where(np.arange(PERIODS)[:, None] <= period, observed, np.nan)


def assert_draws(draws, mean, covariance):
    draws = np.reshape(draws, (DRAWS, -1))
    variance = np.diag(covariance)
    assert (np.abs(draws.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / DRAWS)).all()
    assert (
        np.abs(np.cov(draws.T) - covariance) < 5 * np.sqrt((np.outer(variance, variance) + covariance**2) / DRAWS)
    ).all()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["constant", "varying", "diagonal"])
def test_filter_smoother_likelihood_and_draws_match_the_dense_gaussian(kind, seed):
    model, observed = random_case(kind, seed)
    assert (best_stride(model, PERIODS) > 1) == (kind == "constant"), "both ways of drawing must be tested"
    filtered, smoothed, likelihood, draws = everything(model, observed)
    mean, covariance, density = dense_posterior(model, observed)
    assert likelihood == pytest.approx(density, abs=1e-8)
    assert_draws(draws, mean, covariance)
    for period in range(1, PERIODS):
        assert_moments(at(smoothed, period), period, mean, covariance)
        assert_moments(at(filtered, period), period, *dense_posterior(model, until(observed, period))[:2])


def test_a_running_filter_and_its_forecast_match_the_dense_gaussian():
    model, observed = random_case("constant")
    step = jax.jit(lambda *arguments: kalman.step(*arguments))
    state = model.initial
    total = 0.0
    for period in range(9):
        state, density = jax.device_get(step(model.at(period), state, observed[period]))
        total += density
    mean, covariance, expected = dense_posterior(model, until(observed, 8))
    assert total == pytest.approx(expected) and step._cache_size() == 1
    coming = kalman.forecast(model, state, 5)
    for ahead in range(5):
        assert_moments(at(coming, ahead), 9 + ahead, mean, covariance)


def test_the_gradient_matches_finite_differences_of_the_dense_likelihood():
    model, observed = random_case("varying")
    other, _ = random_case("varying", 1)
    gradient = jax.jit(jax.grad(kalman.log_likelihood))(model, observed)
    slope = sum(np.vdot(*pair) for pair in zip(*map(jax.tree.leaves, (gradient, other)), strict=True))
    up, down = (jax.tree.map(lambda a, b, h=h: a + h * b, model, other) for h in (1e-6, -1e-6))
    assert slope == pytest.approx((dense_posterior(up, observed)[2] - dense_posterior(down, observed)[2]) / 2e-6, 1e-6)


def exact_case(prior_variance):
    """The third counter is the sum of the first two."""
    matrix = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]])
    initial = kalman.Gaussian(np.zeros(STATES), prior_variance * np.eye(STATES))
    model = kalman.StateSpace(initial, np.eye(STATES), np.eye(STATES), matrix, np.zeros((DETECTORS, DETECTORS)))
    return model, np.random.default_rng(0).poisson(20, (PERIODS, STATES)) @ matrix.T


def test_a_redundant_exact_counter_changes_nothing():
    model, observed = exact_case(100.0)
    _, smoothed, likelihood, draws = everything(model, observed)
    mean, covariance, density = dense_posterior(model, observed * [1, 1, np.nan])
    assert likelihood == pytest.approx(density, abs=1e-6)
    assert_moments(at(smoothed, 3), 3, mean, covariance, 1e-6)
    assert_draws(draws, mean, covariance)
    assert np.abs(draws @ model.observation.T - observed).max() < 1e-6


@pytest.mark.long
@pytest.mark.parametrize(
    ("dtype", "variance", "tolerance"), [(np.float64, 1e12, 0.5), (np.float32, 1e3, 0.5), (np.float32, 1e10, np.inf)]
)
def test_a_diffuse_prior_with_exact_redundant_counts_stays_finite(dtype, variance, tolerance):
    model, observed = jax.tree.map(lambda values: values.astype(dtype), exact_case(variance))
    results = everything(model, observed)
    assert all(leaf.dtype == dtype and np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
    assert np.abs(results[1].mean @ model.observation.T - observed).max() < tolerance


def test_matrices_with_the_wrong_number_of_periods_are_refused():
    model, observed = random_case("varying")
    with pytest.raises(ValueError, match="transition has 14 periods, and 5 are needed"):
        kalman.smooth(model, observed[:5])


@pytest.mark.parametrize("kind", ["constant", "varying"])
def test_the_engine_lowers_for_cuda(kind):
    lowered = jax.export.export(everything, platforms=["cuda"])(*random_case(kind)).mlir_module()
    assert "cusolver" in lowered and "callback" not in lowered


def twice_counted(variance, dtype):
    one = np.ones((1, 1), dtype)
    initial = kalman.Gaussian(np.zeros(1, dtype), variance * one)
    return kalman.StateSpace(initial, one, one, np.ones((2, 1), dtype), np.zeros((2, 2), dtype))


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exact_readings_that_contradict_each_other_have_no_likelihood(dtype):
    model = twice_counted(1, dtype)
    score = jax.jit(jax.value_and_grad(kalman.log_likelihood))
    agreed, contradicted = (np.array([[0, 0], [1, second], [2, 2]], dtype) for second in (1, 50))
    expected = stats.norm.logpdf([0, 1, 1], scale=[2**0.5, 1, 1]).sum()
    for observed, likelihood in ((agreed, expected), (contradicted, -np.inf)):
        value, gradient = score(model, observed)
        assert value == pytest.approx(likelihood, abs=1e-3)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert jax.jit(kalman.step)(model, model.initial, contradicted[1])[1] == -np.inf
    np.testing.assert_array_equal(kalman.filter(model, contradicted).mean[:, 0], [0, np.nan, np.nan])
    assert np.isnan(kalman.smooth(model, contradicted).mean).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_redundant_counters_may_agree_at_any_scale_and_may_not_disagree(dtype):
    generator, score = np.random.default_rng(0), jax.jit(kalman.log_likelihood)
    for _ in range(200):
        # Six counters of rank 3, with flows that may lie far out in the prior's tail.
        matrix = generator.integers(1, 3, (6, 3)) @ (np.eye(3, STATES) + generator.integers(0, 2, (3, STATES)))
        size, variance = 10 ** generator.uniform(0, 6), 10 ** generator.uniform(-2, 2, STATES)
        initial = kalman.Gaussian(np.zeros(STATES), np.diag(variance))
        model = kalman.StateSpace(initial, np.eye(STATES), np.diag(variance), matrix, np.zeros((6, 6)))
        observed = size * generator.uniform(1, 2, (3, STATES)) @ matrix.T
        model, observed = jax.tree.map(lambda values: values.astype(dtype), (model, observed))
        assert np.isfinite(score(model, observed))
        model.observation[5], observed[:, 5] = model.observation[0], observed[:, 0]
        observed[1, 5] = 2 * observed[1, 0] + 100
        assert score(model, observed) == -np.inf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_state_may_be_read_exactly_again_but_not_differently(dtype):
    one = np.ones((1, 1), dtype)
    model = kalman.StateSpace(kalman.Gaussian(0 * one[0], one), one, 0 * one, 0.3 * one, 0 * one)
    score = jax.jit(kalman.log_likelihood)
    for reading in np.linspace(0.1, 1, 20):
        observed = np.full((8, 1), reading, dtype)
        assert stats.norm.logpdf(reading, scale=0.3) - 1e-3 < score(model, observed) < np.inf
        observed[1] = 50
        assert score(model, observed) < -1e8
