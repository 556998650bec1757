import numpy as np
import pytest

from jtomo.flows import FlowProblem, estimate
from jtomo.flows.cross_validation import cross_validate, left_out_predictions
from jtomo.flows.estimators.empirical_bayes import fit_hyper
from jtomo.flows.model import FlowModel
from jtomo.flows.verdict import judge, scaled_prior

LINKS = [f"l{link}" for link in range(30)]
FLOWS = np.linspace(500, 3000, 30)


def dense_predictions(hyper):
    """Condition the joint normal law of all the counts on the other links' counts, one link at a time."""
    model, scales, centre = hyper.around.model, hyper.scales, hyper.around.centre
    incidence = model.problem.routes.incidence(model.counts.links).toarray()
    loadings = incidence @ (centre[:, None] * model.design.toarray())
    poisson = incidence * centre @ incidence.T
    shared = (
        incidence * centre * hyper.around.excess @ incidence.T + loadings * model.effect_variance(scales) @ loadings.T
    )
    shared += np.diag(hyper.around.bias_variance)
    periods, links = model.counts.values.shape
    covariance = np.kron(np.ones((periods, periods)), shared)
    covariance += np.kron(np.eye(periods), (1 + scales.dispersion) * poisson)
    covariance += np.diag(model.sd(scales.count_error).ravel() ** 2)
    mean = np.tile(incidence @ centre - loadings @ hyper.effects, periods)
    counts, link_of = model.counts.values.ravel(), np.tile(np.arange(links), periods)
    predicted = np.full(len(counts), np.nan)
    for link in range(links):
        out, rest = (~np.isnan(counts) & side for side in (link_of == link, link_of != link))
        inverse = np.linalg.pinv(covariance[np.ix_(rest, rest)], 1e-12, hermitian=True)
        predicted[out] = mean[out] + covariance[np.ix_(out, rest)] @ inverse @ (counts - mean)[rest]
    return predicted.reshape(periods, links)


@pytest.mark.parametrize("periods", [1, 3, 14])
@pytest.mark.parametrize(
    "options",
    [{}, {"prior_weight": 0.5}, {"count_error": 0.05}, {"count_error": "learn", "model": "negbin"}, {"sd": True}],
)
def test_the_closed_form_is_leaving_each_link_out(periods, options):
    generator = np.random.default_rng(periods)
    incidence = generator.integers(0, 2, (7, 16))
    # Link 0 is the sum of links 1 and 2, so each of the three is implied where the other two are exact.
    incidence[2] *= 1 - incidence[1]
    incidence[0] = incidence[1] + incidence[2]
    prior = generator.gamma(4, 20, 16)
    counts = (generator.poisson(prior * generator.lognormal(0.2, 0.3, 16), (periods, 16)) @ incidence.T).astype(float)
    counts[1:][generator.random((periods - 1, 7)) < 0.2] = np.nan
    options = dict(options)
    sd = generator.choice([0, 0, 9.0], counts.shape) if options.pop("sd", False) else None
    hyper = fit_hyper(FlowModel.of(FlowProblem.from_arrays(incidence, counts, prior, sd), **options))
    np.testing.assert_allclose(left_out_predictions(hyper), dense_predictions(hyper), rtol=1e-6)


def test_nearly_exact_counts_are_predicted_as_exact_ones_are():
    generator = np.random.default_rng(0)
    parts = (generator.integers(0, 12, 200) == np.arange(12)[:, None]).astype(int)
    incidence = np.r_[parts, parts[:6] + parts[6:], generator.integers(0, 2, (4, 200))]
    prior = generator.gamma(4, 200, 200)
    problem = FlowProblem.from_arrays(incidence, incidence @ generator.poisson(1.1 * prior), prior)
    exact, nearly = (fit_hyper(FlowModel.of(problem, prior_weight=0.02, count_error=error)) for error in (0, 1e-10))
    np.testing.assert_allclose(left_out_predictions(nearly), left_out_predictions(exact), rtol=1e-5)


def test_the_prior_is_scaled_to_the_other_counts():
    scaled = scaled_prior(np.array([[10.0, 40, 90, 7]]), np.array([10.0, 20, 30, 0]))
    assert scaled[0] == pytest.approx([10 * 130 / 50, 20 * 100 / 40, 30 * 50 / 30, 0])


def noisy(sd, seed):
    return FLOWS[None] * np.random.default_rng(seed).lognormal(0, sd, 30)


def test_a_prior_that_is_already_right_is_seldom_warned_about():
    """The fit adds a little noise of its own to a perfect prior, so it is usually slightly worse."""
    warned = [bool(judge(LINKS, noisy(0.05, seed), noisy(0.015, seed + 500), FLOWS)[1]) for seed in range(200)]
    assert np.mean(warned) < 0.05


def test_a_worse_fit_is_warned_about_with_its_cause_and_links():
    predicted = FLOWS[None] + 200
    predicted[0, 7] += 100
    details, (warning,) = judge(LINKS, FLOWS[None], predicted, FLOWS / 2, cause="Blame the weather.")
    assert details["cross_validation"] == pytest.approx(
        {"counts": 30, "percent_rmse": 100 * np.sqrt((29 * 200**2 + 300**2) / 30) / 1750, "prior_percent_rmse": 0}
    )
    assert "does not beat the prior" in warning
    assert "Blame the weather. The worst links are l7 (counted 1,103, predicted 1,403)" in warning


def test_two_equally_poor_predictions_are_warned_about_unless_noise_explains_them():
    counts = noisy(0.5, 0)
    predicted = scaled_prior(counts, FLOWS)
    assert judge(LINKS, counts, predicted, FLOWS)[1]
    assert not judge(LINKS, counts, predicted, FLOWS, noise=(0.5 * counts) ** 2)[1]
    assert not judge(LINKS[:5], counts[:, :5], predicted[:, :5], FLOWS[:5])[1]


def test_changes_beyond_belief_are_those_that_growth_and_chance_do_not_explain():
    def warnings(*pairs, **more):
        return judge(LINKS, FLOWS[None], FLOWS[None], FLOWS, *pairs, **more)[1]

    prior, swapped = np.array([100.0, 900]), np.array([900.0, 100])
    assert "100% of the trips" in warnings(prior, swapped)[0]
    assert "130% out" in warnings(scatter=1.3)[0]
    assert not warnings(prior, 5 * prior, scatter=0.5)
    assert not warnings(prior / 300, swapped / 300)


def test_a_count_that_no_route_passes_is_predicted_as_zero():
    problem = FlowProblem.from_arrays([[1, 0], [1, 1], [0, 0]], [50, 90, 30], [40, 40])
    predicted, details, _ = cross_validate(fit_hyper(FlowModel.of(problem, count_error=0.05)), np.array([50.0, 40]))
    assert predicted[0, 2] == 0
    errors = np.array([40 * 90 / 80 - 50, 80 * 50 / 40 - 90, 30])
    assert details["cross_validation"]["prior_percent_rmse"] == pytest.approx(300 * np.mean(errors**2) ** 0.5 / 170)


def test_one_counted_link_is_not_scored_and_no_prior_is_not_judged():
    assert judge(["a"], np.array([[5.0]]), np.array([[9.0]]), np.ones(1)) == ({}, [])
    details, warnings = judge(LINKS, FLOWS[None], 3 * FLOWS[None], None)
    assert (details["cross_validation"]["prior_percent_rmse"], warnings) == (None, [])


@pytest.mark.parametrize("right_routes", [True, False])
def test_wrong_routes_are_not_fitted_in_silence(right_routes):
    generator = np.random.default_rng(0)
    driven, other = generator.random((2, 25, 120)) < 0.05
    truth = generator.gamma(1, 500, 120)
    prior = 0.8 * truth * generator.lognormal(0, 0.2, 120)
    problem = FlowProblem.from_arrays((driven if right_routes else other).astype(int), (driven @ truth).round(), prior)
    result = estimate(problem, method="map", count_error=0.05, holdout=["3"])
    assert any("free-flow routes" in warning for warning in result.warnings) != right_routes
    links = result["link_flows"].set_index("link")
    assert np.isnan(links.loc["3", "cross_validated"])
    links = links.drop("3")
    rmse = np.sqrt(((links["cross_validated"] - links["count"]) ** 2).mean()) / links["count"].mean()
    assert result.summary["cross_validation"]["percent_rmse"] == pytest.approx(100 * rmse)
