"""Smoothing, against simulation from its model and against a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jtomo
from jtomo.survey import smooth
from jtomo.survey.regression import Regression, Terms, ZonePrior
from jtomo.survey.sample import Sample


def simulated(seed, level=0.0, kept=1.0, zones=25):
    random = np.random.default_rng(seed)
    origin, destination = np.divmod(random.permutation(zones**2)[: int(kept * zones**2)], zones)
    places = random.uniform(0, 10, (zones, 2))
    costs = np.linalg.norm(places[origin] - places[destination], axis=1)
    effects = random.normal(0, 0.8, (2, zones))
    pattern = np.exp(level + effects[0, origin] + effects[1, destination] - 0.3 * (costs - 5))
    truth = pattern * random.gamma(5, 1 / 5, len(costs))
    return pd.DataFrame({"origin": origin, "destination": destination}), random.poisson(truth), costs, truth


@pytest.mark.parametrize(("level", "kept"), [(-2, 1), (0, 0.4), (2, 1)])
def test_errors_are_as_large_as_stated(level, kept):
    squares, betas = [], []
    for seed in range(12):
        pairs, trips, costs, truth = simulated(seed, level, kept)
        fit = smooth(pairs, trips, costs)
        pattern = (fit.terms**2).sum(axis=1) + fit.origin_sd**2 + fit.destination_sd**2
        variance = fit.mean**2 * ((1 + 1 / fit.shape) * np.exp(pattern) - 1)
        squares.append(np.mean((truth - fit.mean) ** 2 / variance))
        betas.append(fit.parameters["beta"])
    assert abs(np.mean(squares) - 1) < 3.5 * stats.sem(squares)
    assert abs(np.mean(betas) - 0.3) < 3.5 * stats.sem(betas)


def test_a_sparse_fit_matches_a_general_optimiser():
    support = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1], [1, 0, 1]], bool)
    random = np.random.default_rng(0)
    trips, costs = random.poisson(4, (4, 3)) * support, random.uniform(0, 3, (4, 3))
    sd = np.r_[[0.5] * 4, [1.5] * 3, 2]
    sample = Sample(support, np.eye(4, 3, dtype=bool), trips, costs)
    model = Regression(sample, np.ones((4, 3)), Terms(costs[None], sd[7:]), ZonePrior(np.zeros(7), sd[:7]))
    belief = model.fit(3.0)

    def loss(x):
        mean = np.exp(1 + x[:4, None] + x[4:7] + x[7] * costs)
        return -stats.nbinom.logpmf(trips, 3, 3 / (3 + mean))[support].sum() - stats.norm.logpdf(x, 0, sd).sum()

    found, steps = np.r_[belief.effects, belief.mean], 1e-3 * np.eye(8)
    np.testing.assert_allclose(found, optimize.minimize(loss, np.zeros(8)).x, atol=0.02)
    hessian = [
        [loss(found + a + b) - loss(found + a - b) - loss(found - a + b) + loss(found - a - b) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(model.precision(belief, 3.0), np.array(hessian) / 4e-6, atol=1e-3)


def test_a_good_prior_matrix_helps_and_its_zeros_stay_possible():
    gains = []
    for seed in range(8):
        pairs, trips, costs, truth = simulated(seed, -2)
        offset = np.where(truth < np.quantile(truth, 0.05), -np.inf, np.log(100 * truth))
        alone, helped = smooth(pairs, trips, costs), smooth(pairs, trips, costs, offset)
        gains.append(np.log(np.std(alone.mean - truth) / np.std(helped.mean - truth)))
        assert helped.mean.min() > 0
    assert np.mean(gains) > 3.5 * stats.sem(gains)


@pytest.mark.parametrize("unit", [20, 12.5])
def test_an_expanded_survey_is_scaled_back(unit):
    pairs, trips, costs, _ = simulated(1, -1)
    plain, expanded = smooth(pairs, trips, costs), smooth(pairs, unit * trips, costs)
    np.testing.assert_allclose(expanded.mean, plain.mean)
    assert not plain.notes and f"multiples of {unit}" in expanded.notes[0]
    assert "fractional" in smooth(pairs, 0.37 * trips).notes[0]


def test_one_pair_keeps_its_trips_and_their_poisson_error():
    fit = smooth(pd.DataFrame({"origin": ["a"], "destination": ["b"]}), [40], [3.0])
    assert fit.mean == pytest.approx(40, rel=0.01)
    variance = 1 / fit.shape + (fit.terms**2).sum() + fit.origin_sd**2 + fit.destination_sd**2
    assert variance == pytest.approx(1 / 40, rel=0.02)


@pytest.mark.parametrize("seed", range(20))
def test_any_small_survey_gives_finite_results(seed):
    pairs, trips, costs, _ = simulated(seed, seed % 7 - 3, 0.1 + seed / 25, 4 + seed % 3)
    trips[0] += 1
    costs[-1] = np.inf
    fit = smooth(pairs, trips, costs)
    assert all(np.isfinite(part).all() for part in fit[:5]) and fit.mean.min() > 0
    assert fit.mean.sum() == pytest.approx(trips.sum(), rel=0.1) or "divided" in fit.notes[0]


@pytest.mark.parametrize(("trips", "message"), [([0, 0], "no trip"), ([1, -1], "negative"), ([1], "each pair")])
def test_bad_trips_are_refused(trips, message):
    with pytest.raises(jtomo.InputError, match=message):
        smooth(pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "a"]}), trips)
