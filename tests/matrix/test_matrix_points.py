"""Furness, gravity, calibration and the joint mode, against plain scaling, general optimisers and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jtomo
from jtomo.matrix import MatrixProblem, calibrate, furness, gravity, joint_mode
from tests.oracles import EXAMPLES

pytestmark = pytest.mark.usefixtures("x64")
ZONES = jtomo.read_matrix(*(EXAMPLES / "matrix" / f"{name}.csv" for name in ("totals", "costs")))
COSTS, TOTALS = ZONES.costs, (ZONES.departures, ZONES.arrivals)
GAPPED = np.where(np.eye(4, k=1), np.inf, COSTS)
UPPER = np.arange(4.0, 25, 4)


def scaled(seed, departures, arrivals):
    for _ in range(2000):
        seed = seed * (departures / seed.sum(axis=1))[:, None]
        seed = seed * arrivals / seed.sum(axis=0)
    return seed


def test_example_1():
    assert furness(np.array([[0.1, 0.2], [0.3, 0.4]]), [40, 40], [60, 20]).trips[0, 0] == pytest.approx(
        28.49, abs=0.005
    )


@pytest.mark.parametrize(
    ("deterrence", "costs", "parameters", "seed"),
    [
        ("exponential", GAPPED, 0.1, np.exp(-0.1 * GAPPED)),
        ("power", COSTS, 2.0, COSTS**-2),
        ("combined", COSTS, [0.1, -0.5], np.exp(-0.1 * COSTS) * COSTS**0.5),
        ("logit", np.stack([GAPPED, np.eye(4)], axis=-1), [-0.1, 1.0], np.exp(np.eye(4) - 0.1 * GAPPED)),
        (lambda costs, scale: -((costs / scale) ** 2), COSTS, 15.0, np.exp(-((COSTS / 15) ** 2))),
    ],
)
def test_gravity_matches_plain_scaling(deterrence, costs, parameters, seed):
    fit = gravity(costs, *TOTALS, parameters, deterrence)
    assert fit.converged
    np.testing.assert_allclose(fit.trips, scaled(seed, *TOTALS), rtol=1e-8)


def test_steep_deterrence_under_vmap_tends_to_the_cheapest_matrix():
    fits = jax.vmap(lambda beta: gravity(COSTS, *TOTALS, beta))(jnp.array([0.0, 5, 50, 1000]))
    sums = np.r_[np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))]
    cheapest = optimize.linprog(COSTS.ravel(), A_eq=sums, b_eq=np.concatenate(TOTALS)).fun
    assert fits.converged.all()
    np.testing.assert_allclose(fits.trips[0], np.outer(*TOTALS) / 1962)
    np.testing.assert_allclose((fits.trips[2:] * COSTS).sum(axis=(1, 2)), cheapest, rtol=1e-8)


def test_tiny_seeds_and_single_precision():
    factors = 10.0 ** np.array([-150, 0, -100, 20])
    tiny = furness(np.exp(-0.1 * COSTS) * np.outer(factors, factors), *TOTALS)
    np.testing.assert_allclose(tiny.trips, scaled(np.exp(-0.1 * COSTS), *TOTALS), rtol=1e-8)
    double = gravity(COSTS, *TOTALS, 20.0).trips
    with jax.enable_x64(False):
        single = gravity(COSTS, *TOTALS, 20.0)
    assert single.converged and single.trips.dtype == np.float32
    np.testing.assert_allclose(single.trips, double, atol=0.05)


@pytest.mark.parametrize(
    ("seed", "arrivals"),
    [(np.eye(4), TOTALS[1]), (np.tri(4, k=-1), TOTALS[1]), (np.zeros((4, 4)), TOTALS[1]), (COSTS, 2 * TOTALS[1])],
)
def test_margins_that_cannot_be_met_are_neither_converged_nor_nan(seed, arrivals):
    fit = furness(seed, TOTALS[0], arrivals)
    assert not fit.converged
    assert np.isfinite(fit.trips).all()


def test_implicit_derivatives_match_finite_differences():
    def score(point):
        seed = jnp.exp(-point[0] * COSTS) * np.isfinite(GAPPED)
        departures = jnp.array([40.0, 0, 30, 20]).at[0].add(point[1])
        arrivals = jnp.array([10.0, 25, 25, 30])
        return (furness(seed, departures, arrivals.at[2].add(point[1]), 1e-13).trips ** 2 * COSTS).sum()

    @jax.jit
    def derivatives(point):
        return jax.jvp(jax.value_and_grad(score), (point,), (np.array([1.0, 0]),))

    point, steps = np.array([0.1, 1.0]), 1e-5 * np.eye(2)
    (_, gradient), (_, curvature) = derivatives(point)
    above, below = ([derivatives(point + sign * step)[0] for step in steps] for sign in (1, -1))
    np.testing.assert_allclose(
        gradient, [(up[0] - down[0]) / 2e-5 for up, down in zip(above, below, strict=True)], 1e-6
    )
    np.testing.assert_allclose(curvature, (above[0][1] - below[0][1]) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("target", ["survey", "mean_cost", "lengths"])
def test_calibration_recovers_the_deterrence(target):
    deterrence, truth = ("exponential", [0.13]) if target == "mean_cost" else ("combined", [0.13, -0.4])
    seed = np.exp(-0.13 * COSTS) * COSTS ** (0.4 * (len(truth) - 1))
    trips = scaled(seed, *TOTALS)
    targets = {
        # The zones are sampled at different rates.
        "survey": trips * np.array([0.1, 0.02, 0.3, 0.05])[:, None],
        "mean_cost": (trips * COSTS).sum() / 1962,
        "lengths": (UPPER, np.histogram(COSTS, np.r_[0, UPPER] + 1e-9, weights=trips)[0]),
    }
    fit = calibrate(COSTS, *TOTALS, deterrence=deterrence, **{target: targets[target]})
    assert fit.converged
    np.testing.assert_allclose(fit.parameters, truth, rtol=1e-4)
    np.testing.assert_allclose(fit.trips, trips, rtol=1e-4)


def test_calibration_says_when_no_deterrence_fits():
    assert not calibrate(COSTS, *TOTALS, mean_cost=3.0).converged
    assert not calibrate(COSTS, *TOTALS, survey=np.eye(4)).converged


def test_joint_mode_maximises_the_joint_density():
    counts = np.array([[9.0, 2, 1, 3], [1, 12, 4, 2], [2, 1, 7, 5], [1, 3, 6, 20]])
    sums = np.r_[np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))][:-1]
    totals = [margin / 10 for margin in TOTALS]
    best = optimize.minimize(
        lambda trips: (special.entr(trips + counts.ravel()) - special.entr(trips)).sum(),
        np.outer(*totals).ravel() / 196.2,
        jac=lambda trips: np.log(trips / (trips + counts.ravel())),
        bounds=[(1e-9, None)] * 16,
        constraints=optimize.LinearConstraint(sums, *[np.concatenate(totals)[:-1]] * 2),
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    fit = joint_mode(counts, *totals)
    assert fit.converged
    np.testing.assert_allclose(fit.trips.ravel(), best.x, rtol=1e-4)


def test_furness_method_grows_the_survey_and_serves_a_zone_that_it_missed():
    survey = np.array([[9.0, 2, 0, 3], [1, 12, 4, 2], [2, 0, 7, 5], [1, 3, 6, 20]])
    result = jtomo.matrix.estimate(MatrixProblem.from_arrays(*TOTALS, COSTS, survey), method="furness")
    np.testing.assert_allclose(result["od_flows"]["estimate"], scaled(survey, *TOTALS).ravel(), atol=1e-5)
    np.testing.assert_allclose(result["od_flows"]["prior"], survey.ravel() * 1962 / survey.sum())
    assert result["od_flows"][["sd", "lower", "upper"]].isna().all(axis=None)
    for missed in (survey * [[1], [0], [1], [1]], np.diag(np.diag(survey))):
        result = jtomo.matrix.estimate(MatrixProblem.from_arrays(*TOTALS, COSTS, missed), method="furness")
        trips = result["od_flows"]["estimate"].to_numpy().reshape(4, 4)
        assert result.converged
        np.testing.assert_allclose(np.r_[trips.sum(axis=1), trips.sum(axis=0)], np.concatenate(TOTALS))


def test_solvers_lower_for_cuda():
    for function in (
        jax.grad(lambda costs: gravity(costs, *TOTALS, 0.1).trips[0, 0]),
        lambda s: joint_mode(s, *TOTALS)[0],
    ):
        assert "callback" not in jax.export.export(jax.jit(function), platforms=["cuda"])(COSTS).mlir_module()
