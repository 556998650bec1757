"""The pure functions of `flows`, against the command's results and against independent answers."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import optimize, sparse, stats

import jtomo
from jtomo.flows import FlowProblem, NormalLikelihood, estimate, fit_map, log_likelihood, simulate
from tests.oracles import EXAMPLE_3

# A redundant count, two routes that cross the same counters, and one that crosses none.
MATRIX = np.c_[np.r_[EXAMPLE_3, EXAMPLE_3[:1] + EXAMPLE_3[3:]], [1, 1, 0, 0, 1], np.zeros(5, int)]
PRIOR = np.array([40.0, 3, 90, 20, 0, 60, 15, 8])
COUNTS = np.random.default_rng(0).poisson(PRIOR * 1.3 + 4, (3, 8)) @ MATRIX.T * np.where(np.eye(3, 5, 1), np.nan, 1)


@pytest.mark.long
@pytest.mark.parametrize("sd", [0.0, 4.0])
def test_the_fit_and_the_likelihood_are_the_commands(x64, sd):
    problem = FlowProblem.from_arrays(MATRIX, COUNTS, PRIOR, sd or None)
    table, fit = (
        estimate(problem, method="map", prior_weight=0.4)["route_means"],
        fit_map(MATRIX, COUNTS, PRIOR, 0.4, sd),
    )
    assert fit.converged
    assert (np.abs(fit.route_means - table["estimate"].to_numpy()) < 0.02 * fit.sd).all()
    np.testing.assert_allclose(fit.sd, table["sd"], rtol=0.01)
    for form in (np.asarray, sparse.csr_array, BCOO.fromdense):
        found = log_likelihood(fit.route_means, form(MATRIX), COUNTS, sd)
        assert float(found) == pytest.approx(float(NormalLikelihood(problem)(fit.route_means)))


def test_the_mode_is_a_general_optimisers_and_conflicts_are_said(x64):
    prior = PRIOR + 1

    def loss(logs):
        return -(0.4 * prior * logs - 0.4 * np.exp(logs)).sum() - sum(
            stats.multivariate_normal.logpdf(
                counts[seen], rows @ np.exp(logs), rows * np.exp(logs) @ rows.T + (16 + 1 / 12) * np.eye(len(rows))
            )
            for counts in COUNTS
            for seen in [~np.isnan(counts)]
            for rows in [MATRIX[seen]]
        )

    expected = np.exp(optimize.minimize(loss, np.log(prior)).x)
    np.testing.assert_allclose(fit_map(MATRIX, COUNTS, prior, 0.4, 4.0).route_means, expected, rtol=1e-4)
    conflicting = COUNTS + np.eye(5)[4] * 9
    assert not fit_map(MATRIX, conflicting, prior, 0.4).converged
    assert log_likelihood(prior, MATRIX, conflicting) == -np.inf


@pytest.mark.long
def test_a_simulation_study_in_single_precision_is_calibrated():
    """Means are drawn from the prior, so the errors over their sds have a mean square of 1."""
    prior, size = np.array([400.0, 300, 900, 200, 500, 600]), 1000

    @jax.jit
    @jax.vmap
    def replicate(key):
        first, second = jax.random.split(key)
        means = jax.random.gamma(first, 0.5 * prior) / 0.5
        drawn = simulate(second, EXAMPLE_3, means, periods=2)
        fit = fit_map(jnp.asarray(EXAMPLE_3), drawn.counts, prior, 0.5)
        return (fit.route_means - means) / fit.sd, (drawn.flows - means) / jnp.sqrt(means), drawn, fit.converged

    errors, scatter, drawn, converged = replicate(jax.random.split(jax.random.key(0), size))
    assert converged.all() and np.array_equal(drawn.flows @ EXAMPLE_3.T, drawn.counts)
    for scores in (errors, scatter):
        assert np.abs(np.mean(scores, axis=0)).max() < 4.5 / np.sqrt(size)
        assert np.abs(np.mean(scores**2, axis=0) - 1).max() < 4.5 * np.sqrt(2 / size)


def test_a_problem_is_a_pytree():
    problems = [FlowProblem.from_arrays(EXAMPLE_3, counts, np.ones(6)) for counts in ([9, 20, 19, 9], [6, 15, 9, 4])]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    assert jax.vmap(lambda problem: problem.counts.values.sum())(stacked).tolist() == [57, 34]


@pytest.mark.long
def test_the_means_of_many_periods_are_watched():
    import arviz

    counts = np.random.default_rng(0).poisson([40.0, 30, 60, 20, 90, 50], (200, 6)) @ EXAMPLE_3.T
    problem = FlowProblem.from_arrays(EXAMPLE_3, counts, np.full(6, 50.0))
    result = estimate(problem, prior_weight=0.05, sampling=jtomo.Sampling(draws=40))
    ess = min(arviz.ess(result.draws["route_mean"].to_numpy()[..., route]) for route in range(6))
    assert not result.converged or ess > 300
    assert result.summary["min_ess"] < 2 * ess


@pytest.mark.long
def test_a_thousand_fits_of_several_periods_do_not_hang_xlas_thread_pool():
    program = """
import jax, numpy as np, jtomo
jax.config.update("jax_enable_x64", True)
generator = np.random.default_rng(0)
incidence, prior = generator.integers(0, 2, (9, 20)), generator.uniform(10, 60, 20)
counts = generator.poisson(prior, (1000, 5, 20)) @ incidence.T
fit = jax.jit(jax.vmap(lambda counts: jtomo.flows.fit_map(incidence, counts, prior, 0.5)))
assert all(fit(counts).converged.all() for _ in range(15))
"""
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    # The limit only ends a hang.
    subprocess.run([sys.executable, "-c", program], check=True, env=environment, timeout=900)
