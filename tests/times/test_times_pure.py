"""The pure functions, against the command's results, closed forms and finite differences."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jtomo
from experiments.yin_cases import nine_links
from jtomo.times import estimate, fit_em, log_likelihood, simulate
from tests.times import oracle

CASE = nine_links()
INCIDENCE = np.array([[1.0, 0, 0, 1, 0], [0, 1, 0, 1, 1], [0, 0, 1, 0, 1]])
CANDIDATES = np.repeat(np.r_[np.eye(5)[:3], [[0, 0, 0, 1, 1]]], [20, 20, 20, 60], axis=0) > 0
MEANS, SPREADS, SHARES = np.array([30.0, 50, 45]), np.array([3.0, 5, 4]), np.array([1, 1, 1, 0.3, 0.7])


def draw(seed):
    return np.asarray(simulate(seed, INCIDENCE, MEANS, SPREADS, CANDIDATES, SHARES).durations)


@pytest.mark.long
@pytest.mark.parametrize(
    ("distribution", "double", "traced"),
    [("normal", True, False), ("lognormal", False, False), ("normal", False, True)],
)
def test_fit_em_agrees_with_the_command(distribution, double, traced):
    problem = CASE.simulate(np.random.default_rng(1), distribution)
    result = estimate(problem, distribution=distribution, scatter=False)
    incidence, candidates = problem.routes.incidence(), oracle.priors(problem, np.ones(17)) > 0
    with jax.enable_x64(double):
        if traced:
            fit = jax.jit(fit_em)(incidence.toarray(), problem.durations, candidates)
        else:
            incidence = incidence if double else BCOO.from_scipy_sparse(incidence)
            fit = fit_em(incidence, problem.durations, candidates, distribution=distribution)
    means, spreads, shares = oracle.fitted(result)
    assert fit.converged and fit.means.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(np.c_[fit.means, fit.spreads], np.c_[means, spreads], atol=5e-3)
    mixed = problem.open_trips > 0
    np.testing.assert_allclose(np.asarray(fit.shares)[mixed], shares[mixed], atol=1e-3)


@pytest.mark.long
def test_gradients_match_finite_differences_under_vmap(x64):
    def summary(durations):
        fit = fit_em(INCIDENCE, durations, CANDIDATES)
        return fit.means[0] + 2 * fit.spreads[2] + 30 * fit.shares[3]

    # In the second sample, the first link's own trips are nearly alike, and its spread is held at the floor.
    floored = draw(1).copy()
    floored[:20] = 30.5 + 1e-5 * np.arange(20)
    direction = np.random.default_rng(0).normal(size=120) * (np.arange(120) >= 20)
    batch = np.stack([own + step * direction for own in (draw(0), floored) for step in (0, 0.02, -0.02)])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(summary)))(batch)
    np.testing.assert_allclose(gradients[::3] @ direction, (values[1::3] - values[2::3]) / 0.04, rtol=5e-3)


@pytest.mark.long
def test_links_that_are_not_isolated_are_nan_and_bad_input_is_refused(x64):
    incidence, durations = np.array([[1, 1], [0, 1], [0, 1]]), draw(2)[:40] + 30 * (np.arange(40) >= 20)
    candidates = CANDIDATES[:40, :2]
    fit = fit_em(incidence, durations, candidates)
    assert fit.converged and np.isnan(fit.means[1:]).all()
    np.testing.assert_allclose([fit.means[0], fit.spreads[0]], [durations[:20].mean(), durations[:20].std()], 1e-4)
    for bad, mask, cause in (
        (durations[1:], candidates, "shaped"),
        (durations * np.nan, candidates, "finite"),
        (durations, candidates & False, "no candidate"),
    ):
        with pytest.raises(jtomo.InputError, match=cause):
            fit_em(incidence, bad, mask)
    fits = jax.vmap(lambda own: fit_em(incidence, own, candidates))(np.stack([durations, durations * np.nan]))
    assert fits.converged.tolist() == [True, False] and np.isnan(fits.means[1]).all()


@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
def test_simulated_trips_have_the_models_moments(distribution):
    candidates = np.tile(CANDIDATES[-1], (20_000, 1))
    trips = simulate(0, INCIDENCE, MEANS, SPREADS, candidates, SHARES, distribution=distribution)
    own = np.asarray(trips.durations)[np.asarray(trips.routes) == 3]
    assert abs(len(own) - 6000) < 4 * np.sqrt(20_000 * 0.21)
    assert abs(own.mean() - 80) < 4 * np.sqrt(34 / 6000) and abs(own.var() / 34 - 1) < 4 * np.sqrt(2.1 / 6000)


@pytest.mark.parametrize(("distribution", "robust"), [("normal", False), ("lognormal", True)])
def test_a_traced_problem_has_the_same_likelihood(distribution, robust, x64):
    problem, shares = CASE.simulate(np.random.default_rng(3), distribution), np.arange(1.0, 18)

    def value(problem):
        return log_likelihood(problem, CASE.means, CASE.spreads, shares, distribution=distribution, robust=robust)

    expected = (
        jax.jit(lambda: value(problem))() if robust else oracle.equation_11(problem, CASE.means, CASE.spreads, shares)
    )
    assert jax.jit(value)(problem) == pytest.approx(float(expected), rel=1e-10)
