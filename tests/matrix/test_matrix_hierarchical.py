"""What the default model learns, on generated and on real matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jtomo
from jtomo.matrix import MatrixProblem
from jtomo.matrix.models.hierarchical import hierarchical_model, zone_prior
from jtomo.matrix.options import ModelOptions
from jtomo.survey.regression import Regression, Terms

pytestmark = pytest.mark.usefixtures("x64")
ZONES, BETA, SCATTER = 24, 0.12, 0.4


def town(seed):
    generator = np.random.default_rng(seed)
    places = generator.uniform(0, 25, (ZONES, 2))
    costs = 1 + np.linalg.norm(places[:, None] - places, axis=-1)
    means = 60 * np.outer(*generator.lognormal(0, 0.5, (2, ZONES))) * np.exp(-BETA * costs)
    means *= generator.gamma(SCATTER**-2, SCATTER**2, costs.shape)
    trips = generator.poisson(means)
    return (trips.sum(axis=1), trips.sum(axis=0), costs), trips, generator.poisson(0.2 * means)


def learned(problem, **options):
    chosen = ModelOptions(**options)
    return hierarchical_model(chosen.region(problem), chosen, np.random.default_rng(0))


def test_regression_matches_a_general_optimiser():
    survey = np.array([[7.0, 0, 1], [2, 9, 0], [1, 3, 4]])
    costs = np.array([[1.0, 4, 7], [5, 2, 3], [8, 3, 1]])
    region = ModelOptions().region(MatrixProblem.from_arrays([50, 30, 20], [20, 45, 35], costs, survey))
    offset, terms = np.zeros((3, 3)), Terms(-costs[None], np.array([2.0]))
    belief = Regression(region.sample, offset, terms, zone_prior(region, offset)).fit(3.0)
    centre = np.r_[np.log(27 / 100**2 * region.departures), np.log(region.arrivals), 0]

    def loss(position):
        mean = np.exp(position[:3, None] + position[3:6] - position[6] * costs)
        prior = stats.norm.logpdf(position, centre, [3] * 6 + [2]).sum()
        return -stats.nbinom.logpmf(survey, 3, 3 / (3 + mean)).sum() - prior

    best = optimize.minimize(loss, centre).x
    steps = 1e-3 * np.eye(7)
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(belief.mean, best[6], atol=0.005)
    np.testing.assert_allclose(belief.covariance, np.linalg.inv(np.array(hessian) / 4e-6)[6, 6], rtol=0.02)


@pytest.mark.parametrize("evidence", ["survey", "lengths"])
def test_deterrence_and_scatter_are_recovered_with_honest_spread(evidence):
    scores = []
    for seed in range(8):
        given, _, survey = town(seed)
        upper = np.array([3, 6, 9, 12, 16, 20, 40])
        data = {"survey": survey, "lengths": (upper, np.histogram(given[2], np.r_[0, upper], weights=survey)[0])}
        values = learned(MatrixProblem.from_arrays(*given, **{evidence: data[evidence]})).law.values
        assert values["beta"].std() < 0.015
        scores.append(
            [
                (values[name].mean() - truth) / values[name].std()
                for name, truth in (("beta", BETA), ("scatter", SCATTER))
            ]
        )
    assert (np.square(scores).sum(axis=0) < stats.chi2.ppf(0.999, 8)).all()


def test_many_surveyed_lengths_are_met_even_against_a_stated_beta():
    given, trips, _ = town(0)
    upper = np.array([5, 10, 20, 40])
    seen = np.histogram(given[2], np.r_[0, upper], weights=trips)[0]
    for options in ({}, {"beta": 0.1}):
        expected = learned(MatrixProblem.from_arrays(*given, lengths=(upper, 100 * seen)), **options).expected
        np.testing.assert_allclose(np.histogram(given[2], np.r_[0, upper], weights=expected)[0], seen, rtol=0.03)


@pytest.mark.long
def test_without_evidence_the_prior_is_stated_and_reaches_the_mean_cost():
    problem = MatrixProblem.from_arrays(*town(0)[0])
    result = jtomo.matrix.estimate(problem, sampling=jtomo.Sampling(chains=32, draws=16))
    assert any("Totals cannot tell the deterrence" in warning for warning in result.warnings)
    means = learned(problem).law.means
    costs = means @ problem.costs.ravel() / problem.departures.sum()
    assert np.corrcoef(*(np.ravel(result.draws[name]) for name in ("beta", "mean_cost")))[0, 1] < -0.85
    assert float(result.draws["mean_cost"].std()) == pytest.approx(costs.std(), rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize(("survey", "most"), [("survey_5pct", 0.7), ("survey_full", 1.0)])
def test_bengaluru(shared_data, survey, most):
    folder = shared_data("public/bengaluru_matrix")
    problem = jtomo.read_matrix(folder / "totals.csv", folder / "costs.csv", folder / f"{survey}.csv")
    truth = pd.read_csv(folder / "truth.csv")["trips"]
    flows = jtomo.matrix.estimate(problem, sampling=jtomo.Sampling(chains=16, draws=20))["od_flows"]
    furness = jtomo.matrix.estimate(problem, method="furness")["od_flows"]
    assert np.linalg.norm(flows["estimate"] - truth) < most * np.linalg.norm(furness["estimate"] - truth)
    assert 0.9 < truth.between(flows["lower"], flows["upper"])[flows["estimate"] >= 5].mean() < 0.98


def test_lengths_that_the_totals_cannot_give_are_reported():
    model = learned(MatrixProblem.from_arrays(*town(0)[0], lengths=([2, 10, 40], [5000, 0, 0])))
    assert not model.identified
    assert "same unit" in model.warnings[0]
