"""Li's EM, maximum likelihood, moments, the mode and NUTS, each against an independent answer."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import jtomo
from jtomo.flows import FlowProblem, estimate, li_estimates
from jtomo.flows.estimators.expected_information import expected_information, invert
from jtomo.flows.tables import predictive
from tests.oracles import DATA, EXAMPLES, read_case, solutions, z_scores

LINE = np.array([[1, 1, 0], [0, 1, 1]])
SIX_NODES = DATA / "li_six_nodes"


def column(result, table="route_means", name="estimate"):
    return result[table][name].to_numpy()


def test_li_table_1():
    published = pd.read_csv(SIX_NODES / "published.csv")
    result = estimate(read_case(SIX_NODES), method="em", prior_weight=1)
    # For the two uncounted routes the table prints the prior mean, which is the mode plus 1.
    modes = published["mode"] - published["route"].isin(["3to4", "4to3"])
    assert column(result) == pytest.approx(modes, abs=0.11)
    assert column(result, name="sd") ** 2 == pytest.approx(published["variance"], rel=0.12)
    assert (column(result, name="sd") ** 2)[[0, 2, 8, 3, 9, 11]] == pytest.approx(
        [405.04, 65.50, 29.29, 260.27, 82.32, 59.77], abs=0.01
    )
    assert column(result, "forecast").tolist() == np.floor(column(result) + 1e-6).tolist()
    assert (column(result, "forecast", "sd") > column(result, name="sd")).all()
    assert np.nanmax(column(result, "link_flows", "geh")) == 0


def test_reconstructions_solve_their_own_problems():
    prior = np.array([40.0, 25, 9])
    counts = np.array([80, 30])
    flows = {
        form: column(
            estimate(FlowProblem.from_arrays(LINE, counts, prior), method="em", prior_weight=1, reconstruction=form),
            "route_flows",
        )
        for form in ("posterior", "entropy", "least-squares")
    }
    points = solutions(LINE, counts)
    assert flows["posterior"] == pytest.approx(points[stats.nbinom.logpmf(points, prior, 0.5).sum(axis=1).argmax()])
    assert np.log(flows["entropy"] / prior) @ [1, -1, 1] == pytest.approx(0, abs=1e-6)
    assert (flows["least-squares"] / prior - 1) @ [1, -1, 1] == pytest.approx(0, abs=1e-6)
    assert all(LINE @ values == pytest.approx(counts) for values in flows.values())


@pytest.mark.parametrize("form", ["posterior", "least-squares"])
def test_em_is_never_negative_where_lemma_2_is(form):
    """Fractional counts take the normal approximation, and these would drive it below zero."""
    problem = FlowProblem.from_arrays(LINE, [200.5, 3.5], [5.0, 60, 0.4])
    result = estimate(problem, method="em", prior_weight=1, reconstruction=form)
    assert result.converged
    assert result.summary["routes_by_normal_approximation"] == 3
    assert all(
        column(result, table, name).min() >= 0
        for table in ("route_means", "route_flows", "forecast")
        for name in ("estimate", "lower")
    )
    assert LINE @ column(result, "route_flows") == pytest.approx([200.5, 3.5])


def test_model_2_under_vmap(x64):
    shares = np.array([[0.7, 0.2, 0.0], [0.3, 0.8, 1.0]])
    shape = np.array([300.0, 200, 100])
    counts = np.array([[260.0, 340], [230, 380]])
    found = jax.vmap(lambda counts: li_estimates(shares, counts, shape, 1.0))(counts)
    for mode, variance, flows, seen in zip(found.mode, found.variance, found.reconstruction, counts, strict=True):
        expected = mode + mode * (shares.T @ np.linalg.solve(shares * mode @ shares.T, seen - shares @ mode))
        assert np.asarray(mode) == pytest.approx((expected + shape - 1) / 2)
        gain = 2 * shape[:, None] * shares.T @ np.linalg.inv(shares * 2 * shape @ shares.T)
        assert np.asarray(flows) == pytest.approx(shape + gain @ (seen - shares @ shape))
        assert np.asarray(variance) == pytest.approx((flows + shape + 2 * shape * (1 - np.diag(gain @ shares))) / 4)


def exact_maximum(counts, start):
    """The maximum of the enumerated likelihood, and standard errors from its finite-difference Hessian."""
    listed = [solutions(LINE, period) for period in counts]
    points = np.concatenate(listed)
    period = np.repeat(np.arange(len(listed)), [len(part) for part in listed])

    def loss(p):
        logs = (
            stats.poisson.logpmf(points, p)
            if len(p) == 3
            else stats.nbinom.logpmf(points, p[:3] / p[3], 1 / (1 + p[3]))
        )
        return -np.log(np.bincount(period, np.exp(logs.sum(axis=1)))).sum()

    best = np.exp(optimize.minimize(lambda logs: loss(np.exp(logs)), np.log(start)).x)
    steps = 1e-3 * np.eye(len(best))
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))


@pytest.mark.parametrize(("model", "means"), [("poisson", [4, 6, 3]), ("poisson", [40, 30, 50]), ("negbin", [6, 9, 5])])
def test_mle_matches_the_enumerated_likelihood(model, means):
    generator = np.random.default_rng(0)
    means = np.array(means, float)
    flows = generator.poisson(means if model == "poisson" else generator.gamma(means / 2, 2, (40, 3)), (40, 3))
    best, errors = exact_maximum(flows @ LINE.T, np.r_[means, [2.0] * (model == "negbin")])
    result = estimate(FlowProblem.from_arrays(LINE, flows @ LINE.T), method="mle", model=model)
    found = pd.concat([result["route_means"], result["parameters"]])
    assert result.converged
    assert not result.warnings
    assert (np.abs(found["estimate"].to_numpy() - best) / errors).max() < 0.2
    assert found["sd"].to_numpy() == pytest.approx(errors, rel=0.15)


def test_mle_says_what_proposition_1_leaves_unidentified():
    counts = np.random.default_rng(1).poisson([9, 4], (30, 2))
    result = estimate(FlowProblem.from_arrays([[1, 1, 0, 0], [0, 0, 1, 0]], counts), method="mle")
    assert column(result, name="identified").tolist() == [False, False, True, False]
    assert np.isnan(column(result, name="sd")).tolist() == [True, True, False, True]
    assert column(result)[2] == pytest.approx(counts[:, 1].mean(), rel=1e-4)
    assert column(result, name="sd")[2] == pytest.approx(np.sqrt(counts[:, 1].mean() / 30), rel=1e-3)
    assert sum("Proposition 1" in warning for warning in result.warnings) == 2


def test_expected_information_is_the_curvature_of_the_expected_normal_log_likelihood(x64):
    matrix, parameters = np.array([[1.0, 1, 0, 1], [0, 1, 1, 1], [0, 0, 1, 1]]), np.array([4.0, 9, 2, 6, 0.7])
    used = np.array([[True, True, True], [True, False, True], [True, True, True]])

    def moments(rows, at):
        return rows @ at[:4], (1 + at[4]) * (rows * at[:4]) @ rows.T

    def cross_entropy(at, rows):
        (mean, covariance), (true_mean, true_covariance) = moments(rows, at), moments(rows, parameters)
        scatter = true_covariance + jax.numpy.outer(mean - true_mean, mean - true_mean)
        return (jax.numpy.linalg.slogdet(covariance)[1] + jax.numpy.linalg.solve(covariance, scatter).trace()) / 2

    curvature = jax.jit(jax.hessian(lambda at: sum(cross_entropy(at, matrix[links]) for links in used)))(parameters)
    assert expected_information(sparse.csr_array(matrix), used, parameters, orders=2) == pytest.approx(
        np.asarray(curvature), rel=1e-8
    )


def test_expected_information_matches_enumeration_where_two_moments_are_not_enough():
    matrix = np.array([[1, 0, 0, 1, 1, 0, 1], [0, 1, 0, 1, 0, 1, 1], [0, 0, 1, 0, 1, 1, 1]])
    means, size = np.array([9.0, 12, 8, 7, 10, 6, 11]), 96
    waves = np.tensordot(matrix.T, np.indices((size,) * 3), 1) * (-2j * np.pi / size)
    chance = np.fft.ifftn(np.exp(np.tensordot(means, np.exp(waves) - 1, 1))).real
    likely = chance > 1e-13
    slopes = np.array([(np.roll(chance, route, (0, 1, 2)) - chance)[likely] for route in matrix.T])
    exact = np.linalg.inv(slopes / chance[likely] @ slopes.T)
    covariance, unknown = invert(expected_information(sparse.csr_array(matrix), np.ones((1, 3), bool), means))
    # The next order is smaller by about one over a count, and the counts are over 30.
    assert unknown.size == 0 and np.diag(covariance) ** 0.5 == pytest.approx(np.diag(exact) ** 0.5, rel=0.1)


def test_a_counted_sum_has_its_poisson_variance_though_its_parts_have_none():
    # Two counters give five moments, which cannot tell six means apart.
    matrix, means = np.array([[1.0, 0, 1, 2, 1, 2], [0, 1, 1, 1, 2, 0]]), np.array([5.0, 8, 3, 2, 7, 4])
    covariance, unknown = invert(expected_information(sparse.csr_array(matrix), np.ones((4, 2), bool), means, 2))
    assert unknown.shape == (6, 1) and np.abs(matrix @ unknown).max() < 1e-8
    assert np.diag(matrix @ covariance @ matrix.T) == pytest.approx(matrix**2 @ means / 4, rel=1e-6)


@pytest.mark.long
def test_mle_has_standard_errors_for_every_identified_route_on_leicesters_five_days(shared_data):
    folder = shared_data("public/leicester")
    result = estimate(jtomo.read_flows(folder / "routes.csv", folder / "counts_five_days.csv"), method="mle")
    assert np.array_equal(column(result, name="sd") > 0, column(result, name="identified"))
    assert any("nearly flat" in warning for warning in result.warnings)


def test_moments_are_exact_when_the_sample_moments_are():
    means = np.array([400.0, 250, 90])
    noise = np.random.default_rng(0).normal(size=(12, 2))
    white = (noise - noise.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(noise.T))).T
    counts = LINE @ means + white @ np.linalg.cholesky(LINE * means @ LINE.T).T
    result = estimate(FlowProblem.from_arrays(LINE, counts), method="moments")
    assert column(result) == pytest.approx(means, rel=1e-4)
    assert np.isnan(column(result, name="sd")).all()


@pytest.mark.long
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_approximations_are_close_to_the_exact_posterior_on_regent_road(method):
    reference = pd.read_csv(DATA / "regent_road/reference.csv")
    result = estimate(read_case(EXAMPLES / "flows"), method=method, prior_weight=0.5)
    assert result.converged
    assert (np.abs(column(result) - reference["estimate"]) / reference["sd"]).max() < 0.4
    assert column(result, name="sd") == pytest.approx(reference["sd"], rel=0.25)
    assert np.nanmax(column(result, "link_flows", "geh")) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("method", ["mcmc", "map", "nuts"])
def test_noisy_counts_over_periods_match_a_dense_gaussian(method):
    """At flows of thousands the whole model is normal. One link has no error, and one count is missing."""
    prior, weight = np.array([5000.0, 3000, 4000]), 0.5
    counts = np.array([[8100, 6900.5], [7950, np.nan], [8020, 7100.25]])
    sd = np.array([0, 60.0])
    seen = ~np.isnan(counts.ravel())
    observe = np.c_[np.zeros((6, 3)), np.kron(np.eye(3), LINE)]
    covariance = np.kron(np.ones((4, 4)), np.diag(prior / weight)) + np.kron(np.diag([0, 1, 1, 1]), np.diag(prior))
    observe = observe[seen]
    noise = np.diag(np.tile(sd, 3)[seen] ** 2)
    gain = covariance @ observe.T @ np.linalg.inv(observe @ covariance @ observe.T + noise)
    mean = np.tile(prior, 4) + gain @ (counts.ravel()[seen] - observe @ np.tile(prior, 4))
    spread = np.sqrt(np.diag(covariance - gain @ observe @ covariance))
    result = estimate(FlowProblem.from_arrays(LINE, counts, prior, sd), method=method, prior_weight=weight)
    found = pd.concat([result["route_means"], result["route_flows"]])
    # A run stops at an ESS over 400, where four standard errors are 0.2 sd in a mean and 14% in an sd.
    assert result.converged
    assert (np.abs(found["estimate"].to_numpy() - mean) / spread).max() < (0.03 if method == "map" else 0.2)
    assert found["sd"].to_numpy() == pytest.approx(spread, rel=0.02 if method == "map" else 0.14)


@pytest.mark.long
def test_negative_binomial_mcmc_matches_quadrature():
    """Two routes share one counter and a third has its own, so the posterior of each sum is an integral in two dimensions."""
    counts = np.array([[3, 0], [14, 0], [0, 0], [8, 0], [22, 0]])
    prior = np.array([2.0, 4, 1])
    weight = 0.5
    alpha = np.exp(np.linspace(-7, 7, 300))[:, None]
    mean = (np.arange(4000) + 0.5) / 40
    joint = stats.gamma.pdf(mean, weight * 6, scale=1 / weight) * stats.norm.pdf(np.log(alpha), 0, 2)
    joint *= np.prod([stats.nbinom.pmf(count, mean / alpha, 1 / (1 + alpha)) for count in counts[:, 0]], axis=0)
    empty_rate = weight + 5 * np.log1p(alpha) / alpha
    joint *= empty_rate**-weight / np.sum(joint * empty_rate**-weight)
    total = (joint * mean).sum()
    problem = FlowProblem.from_arrays([[1, 1, 0], [0, 0, 1]], counts, prior)
    draws = estimate(problem, model="negbin", prior_weight=weight, sampling=jtomo.Sampling(chains=128, draws=200)).draws
    assert z_scores(np.log(draws["dispersion"]), (joint * np.log(alpha)).sum()) < 4.5
    assert z_scores(draws["route_mean"], [total / 3, 2 * total / 3, (joint * weight / empty_rate).sum()]).max() < 4.5
    assert z_scores(draws["route_flow"][:, :, 4, 0], 22 / 3) < 4.5


@pytest.mark.parametrize("mean", [0.02, 3.0, 250.0, 1e9])
def test_predictive_intervals_are_negative_binomial_quantiles(mean):
    found = predictive(np.array([mean]), np.array([4 * mean]), 1.0, 0.9)
    law = stats.nbinom(mean / 5, 1 / 6)
    assert [found.lower[0], found.upper[0], found.sd[0]] == pytest.approx(
        [law.ppf(0.05), law.ppf(0.95), law.std()], rel=1e-12
    )
