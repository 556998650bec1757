"""Learning the prior and the counts' error, and results on real counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jtomo
from jtomo.base.counts import Counts
from jtomo.flows import FlowProblem, estimate
from jtomo.flows.model import FlowModel
from tests.oracles import read_case, solutions, z_scores


def corridor(stops, generator, size=60.0):
    """Every trip along a line, with counts at each entry, each exit and each segment."""
    pairs = [(a, b) for a in range(stops) for b in range(a + 1, stops)]
    paths = [[f"in{a}", *(f"s{k}" for k in range(a, b)), f"out{b}"] for a, b in pairs]
    routes = jtomo.Routes([f"{a}-{b}" for a, b in pairs], [str(a) for a, _ in pairs], [str(b) for _, b in pairs], paths)
    return routes, generator.lognormal(np.log(size), 0.5, len(pairs))


def parameters(result):
    return result["parameters"].set_index("parameter")


@pytest.mark.long
def test_the_learned_posterior_matches_importance_sampling():
    """The flows are summed out by enumeration, and the scales and effects are drawn from their prior."""
    routes = jtomo.Routes(list("abcd"), list("1122"), list("3434"), [["p"], ["p", "q"], ["q"], ["q"]])
    problem = FlowProblem(routes, Counts(["p", "q"], [1], np.array([[8.0, 36]])), np.array([9.0, 6, 1, 60]))
    model = FlowModel.of(problem)
    assert model.groups == 4
    generator = np.random.default_rng(0)
    size = 200_000
    scales = np.array(model.scales) * np.exp(model.spreads * generator.normal(size=(size, 8)))
    effects = generator.normal(size=(size, 5)) * np.c_[np.ones(size), scales[:, [3, 3, 4, 4]]]
    centre = model.prior * np.exp(effects[:, :1] + effects[:, [1, 1, 2, 2]] + effects[:, [3, 4, 3, 4]])
    # The last two routes cross the same counter, but differ so in size that each keeps a rate of its own.
    weight = 1 / (1 / scales[:, :1] + scales[:, 6:7] ** 2 * model.prior)
    points = solutions([[1, 1, 0, 0], [0, 1, 1, 1]], [8, 36])
    each = [stats.nbinom.logpmf(value, weight * centre, weight / (1 + weight)).T for value in range(37)]
    logs = np.array([sum(each[value][route] for route, value in enumerate(point)) for point in points])
    joint = np.exp(logs - special.logsumexp(logs))
    draws = estimate(problem, sampling=jtomo.Sampling(chains=128, draws=150)).draws
    sampled = np.log(
        [
            draws["prior_weight"],
            draws["origin_growth_sd"],
            draws["prior_scatter"],
            draws["origin_growth"][..., 0],
            draws["growth"] / model.rescale,
        ]
    )
    expected = joint.sum(axis=0) @ np.c_[np.log(scales[:, [0, 3, 6]]), effects[:, [1, 0]]]
    assert z_scores(np.moveaxis(sampled, 0, -1), expected).max() < 5
    assert z_scores(draws["route_flow"][:, :, 0], joint.sum(axis=1) @ points).max() < 5


@pytest.mark.long
@pytest.mark.parametrize("method", ["map", "mcmc"])
def test_growth_and_count_error_are_recovered(method):
    generator = np.random.default_rng(0)
    routes, prior = corridor(7, generator)
    growth = 1.5 * np.where(np.array(routes.origins) == "0", 2, 1)
    volumes = generator.poisson(prior * growth, (2, len(prior))) @ routes.incidence().T
    counts = Counts(routes.links, [1, 2], volumes * generator.normal(1, 0.04, volumes.shape))
    found = parameters(
        estimate(
            FlowProblem(routes, counts, prior),
            method=method,
            count_error="learn",
            level=0.999,
            sampling=jtomo.Sampling(draws=100),
        )
    )
    assert found.loc["count_error", "lower"] < 0.04 < found.loc["count_error", "upper"] < 0.09
    assert found.loc["growth", "lower"] < growth.mean() < found.loc["growth", "upper"]
    origins = found["estimate"].filter(like="origin_growth[")
    assert origins.iloc[0] / origins.iloc[1:].mean() == pytest.approx(2, rel=0.2)


@pytest.mark.long
def test_nuts_learns_the_scales_that_the_exact_sampler_does():
    problem = FlowProblem.from_arrays([[1, 1, 0], [0, 1, 1]], [900, 500], [400.0, 200, 500])
    sampling = jtomo.Sampling(chains=16, draws=100)
    exact, smooth = (estimate(problem, method=method, sampling=sampling).draws for method in ("mcmc", "nuts"))
    for name in ("prior_scatter", "origin_growth_sd", "route_mean"):
        assert np.max(z_scores(np.log(smooth[name].to_numpy() / exact[name].to_numpy()), 0)) < 5


def test_a_faulty_detector_is_named_and_a_stray_one_left_out():
    generator = np.random.default_rng(0)
    routes, prior = corridor(8, generator)
    counts = routes.incidence() @ generator.poisson(prior) * np.where(np.array(routes.links) == "s3", 0.6, 1)
    problem = FlowProblem(routes, Counts([*routes.links, "nowhere"], [1], np.r_[counts, 50][None]), prior)
    result = estimate(problem, method="map", count_error=0.03)
    assert any("check them: s3 (" in warning for warning in result.warnings)
    assert any("No route passes link nowhere" in warning for warning in result.warnings)
    with pytest.raises(jtomo.InputError, match="nowhere, which no route uses"):
        estimate(problem, method="map")


def test_a_missing_prior_and_a_zero_in_it_are_both_said():
    result = estimate(FlowProblem.from_arrays([[1, 1]], [30]), method="map")
    assert "do not settle" in result.warnings[0]
    assert result["route_flows"]["estimate"].tolist() == pytest.approx([15, 15])
    result = estimate(FlowProblem.from_arrays([[1, 0]], [30], [0, 5]), method="map", prior_weight=1)
    assert "not seen" in result.warnings[0]
    assert result["route_flows"]["estimate"].tolist() == pytest.approx([30, 5])


def test_held_out_counts_do_not_reach_the_fit():
    results = [
        estimate(FlowProblem.from_arrays([[1, 1], [0, 1]], [30, count], [10, 10]), method="map", holdout=["1"])
        for count in (2, 25)
    ]
    assert results[0]["route_flows"].equals(results[1]["route_flows"])
    assert results[0]["link_flows"][["count", "held_out"]].to_numpy().tolist() == [[30, False], [2, True]]


def test_map_holds_its_intervals_on_the_metro(shared_data):
    folder = shared_data("public/bengaluru_flows")
    problem = read_case(folder)
    truth = pd.read_csv(folder / "truth.csv")["flow"]
    counts = problem.counts.values * np.random.default_rng(0).normal(1, 0.03, problem.counts.values.shape)
    noisy = FlowProblem(problem.routes, Counts(problem.counts.links, [1], counts), problem.prior)
    result = estimate(noisy, method="map", count_error=0.03)
    flows = result["route_flows"]
    assert result.converged
    assert np.sqrt(((flows["estimate"] - truth) ** 2).mean()) < 1.1 * 4.44
    assert 0.9 < truth.between(flows["lower"], flows["upper"])[flows["estimate"] >= 5].mean() < 0.98


@pytest.mark.parametrize("count", [1e4, 1e6, 1e9])
def test_laplace_variances_keep_their_precision_for_large_counts(count):
    """The counts fix the second flow in both periods, so its mean is known as a Poisson mean is."""
    problem = FlowProblem.from_arrays([[1, 1], [1, 1], [1, 0]], [[count, count, 5]] * 2, [5, count])
    result = estimate(problem, method="map")
    assert result["route_means"]["sd"][1] == pytest.approx((count / 2) ** 0.5, rel=0.01)
    assert result["route_flows"]["sd"][0] < 0.05


@pytest.mark.long
def test_five_days_far_from_their_prior_converge_with_their_scatter(shared_data):
    result = estimate(read_case(shared_data("public/leicester"), "counts_five_days.csv"))
    assert result.converged
    assert result.draws["route_flow"].dtype == np.int32
    assert parameters(result).loc["prior_scatter", "estimate"] > 1
