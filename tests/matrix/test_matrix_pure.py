"""The pure functions, against the command's results, closed forms and finite differences."""

import jax
import numpy as np
import pytest
from scipy import stats

from jtomo import matrix
from tests.matrix.test_matrix_points import scaled
from tests.pure.cases_matrix import COSTS, SURVEY, TOTALS

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.long
def test_traced_fits_agree_with_the_command():
    problem = matrix.MatrixProblem.from_arrays(*TOTALS, COSTS, SURVEY)
    for options, fit in (
        ({"model": "gravity"}, lambda p: matrix.calibrate(p.costs, p.departures, p.arrivals, survey=p.survey)),
        ({"model": "dirichlet"}, lambda p: matrix.joint_mode(p.survey, p.departures, p.arrivals)),
        ({"beta": 0.3}, lambda p: matrix.gravity(p.costs, p.departures, p.arrivals, 0.3)),
        ({}, lambda p: matrix.furness(p.survey, p.departures, p.arrivals)),
    ):
        expected = matrix.estimate(problem, method="furness", **options)["od_flows"]["estimate"]
        with jax.enable_x64(False):
            single = jax.jit(fit)(problem)
        assert single.converged
        np.testing.assert_allclose(np.ravel(single.trips), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (lambda survey: matrix.calibrate(COSTS, *TOTALS, survey=survey).parameters[0], SURVEY),
        (lambda counts: matrix.joint_mode(counts, *TOTALS).trips[0, 1], SURVEY),
    ],
)
def test_implicit_gradients_match_finite_differences(function, point):
    direction = point * np.random.default_rng(0).normal(size=point.shape)
    batch = np.stack([point + step * direction for step in (0, 1e-3, -1e-3)])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function)))(batch)
    assert np.vdot(gradients[0], direction) == pytest.approx(float(values[1] - values[2]) / 2e-3, rel=1e-4)


def test_the_joint_modes_gradient_holds_where_pairs_have_no_counts():
    # One such pair ends at zero, and one just above. That is approached so slowly that the oracle needs many passes.
    counts = SURVEY * (SURVEY > 2)
    direction = counts * np.random.default_rng(0).normal(size=counts.shape)
    both, trips = np.stack([counts + 1e-4 * direction, counts - 1e-4 * direction]), 1.0
    columns = 1.0
    for _ in range(60_000):
        seed = trips + both
        rows = TOTALS[0][:, None] / (seed * columns).sum(axis=2, keepdims=True)
        columns = TOTALS[1] / (rows * seed).sum(axis=1, keepdims=True)
        trips = rows * seed * columns
    change = jax.jvp(lambda own: matrix.joint_mode(own, *TOTALS).trips, (counts,), (direction,))[1]
    np.testing.assert_allclose(change, (trips[0] - trips[1]) / 2e-4, rtol=1e-4, atol=1e-8)


def test_the_likelihood_is_poissons_at_the_best_zone_factors():
    means = scaled(np.exp(-0.3 * COSTS), SURVEY.sum(axis=1), SURVEY.sum(axis=0))
    assert matrix.log_likelihood(0.3, COSTS, SURVEY) == pytest.approx(stats.poisson.logpmf(SURVEY, means).sum())


def test_simulated_matrices_scatter_round_the_gravity_matrix():
    keys = jax.random.split(jax.random.key(0), 2000)
    drawn = jax.jit(jax.vmap(lambda key: matrix.simulate(key, COSTS, *TOTALS, 0.3)))(keys)
    means = scaled(np.exp(-0.3 * COSTS), *TOTALS)
    assert (np.abs(drawn.trips.mean(axis=0) - means) < 4 * np.sqrt(means / 2000)).all()
    np.testing.assert_array_equal(drawn.departures, drawn.trips.sum(axis=2))
