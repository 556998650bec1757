"""Turns, sums, zone totals and counts of uneven spans, against enumeration and a dense Gaussian."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special

import jtomo
from jtomo.base.counts import Counts
from jtomo.base.errors import InputError
from jtomo.base.routes import Routes
from jtomo.flows.estimators.empirical_bayes import fit_hyper
from jtomo.flows.model import FlowModel
from jtomo.flows.problem import FlowProblem

ROUTES = Routes(["ab", "ac", "db"], ["A", "A", "D"], ["B", "C", "B"], ["a b", "a c", "d b"])
ROWS = {
    "a>b": [1, 0, 0],
    "b+c": [1, 1, 1],
    "from:A": [1, 1, 0],
    "to:B": [1, 0, 1],
    "a>c+d": [0, 1, 1],
    "all": [1, 1, 1],
}
# Two whole periods and a short one. A row is a name, a start, an end, a count and an sd.
SPANS = [
    ("from:A", 0, 120, 5, np.nan),
    ("to:B", 0, 60, 2, np.nan),
    ("to:B", 60, 120, 3, np.nan),
    ("a>c+d", 0, 120, 4, 1.0),
    ("b+c", 120, 150, 2, np.nan),
]
LENGTHS, PRIOR, WEIGHT = np.array([1, 1, 0.5]), np.array([1.5, 1.0, 0.7]), 2.0


def problem_of(spans, scale=1):
    names, starts, ends, values, sd = zip(*spans, strict=True)
    counts = Counts.from_spans(names, starts, ends, scale * np.array(values), np.sqrt(scale) * np.array(sd))
    return FlowProblem(ROUTES, counts, scale * PRIOR)


def dense(spans):
    """Counts by (period, route)."""
    begins = np.array([0, 60, 120])
    return np.array([np.kron((start <= begins) & (begins < end), ROWS[name]) for name, start, end, *_ in spans])


def test_names_are_sums_over_routes():
    assert ROUTES.incidence([*ROWS, "b>a", "a+x", "a"]).toarray().tolist() == [
        *ROWS.values(),
        [0] * 3,
        [0] * 3,
        [1, 1, 0],
    ]
    spelled = Routes(["1", "2"], "AA", "BB", [["a+b", "all", "c"], ["a", "b", "c", "a", "b"]])
    names = ["a+b", "all", "a+b>all", "a>b", "a>b>c", "a>c", "a+b+c"]
    assert spelled.incidence(names).toarray().tolist() == [[1, 0], [1, 0], [1, 0], [0, 2], [0, 1], [0, 0], [2, 1]]


@pytest.mark.parametrize("name", ["a+x", "a>x", "from:x"])
def test_an_unknown_term_is_named(name):
    def problem(count):
        return FlowProblem(ROUTES, Counts(["a", name], [1], np.array([[5.0, count]])))

    with pytest.raises(InputError, match="No route has the link or zone"):
        FlowModel.of(problem(3))
    assert any(name in warning for warning in FlowModel.of(problem(0)).warnings)


@pytest.mark.long
def test_the_sampler_matches_enumeration():
    matrix, values, sd = dense(SPANS), *np.array([row[3:] for row in SPANS]).T
    exact = np.isnan(sd)
    points = np.array(list(itertools.product(*map(range, [3, 6, 3, 4, 6, 4, 3, 3, 3]))))
    points = points[(points @ matrix[exact].T == values[exact]).all(axis=1)]
    flows = points.reshape(-1, 3, 3)
    shapes, rate = WEIGHT * PRIOR + flows.sum(axis=1), WEIGHT + LENGTHS.sum()
    log_weights = (special.gammaln(shapes) - shapes * np.log(rate)).sum(axis=1)
    log_weights += (flows * np.log(LENGTHS)[:, None] - special.gammaln(flows + 1)).sum(axis=(1, 2))
    log_weights -= (((points @ matrix[~exact].T - values[~exact]) / sd[~exact]) ** 2).sum(axis=1) / 2
    weights = special.softmax(log_weights)

    sampling = jtomo.Sampling(chains=128, draws=100)
    result = jtomo.flows.estimate(problem_of(SPANS), 1, prior_weight=WEIGHT, sampling=sampling)
    drawn = result.draws["route_flow"].to_numpy().reshape(128, -1, 9)
    assert (drawn @ matrix[exact].T == values[exact]).all()
    for draws, expected in (
        (drawn, points),
        (drawn**2, points**2),
        (result.draws["route_mean"].to_numpy(), shapes / rate),
    ):
        by_chain = draws.mean(axis=1)
        assert (abs(by_chain.mean(axis=0) - weights @ expected) < 4.5 * by_chain.std(axis=0) / 128**0.5).all()
    assert result.summary["period_minutes"] == 1
    assert result["count_totals"]["estimate"][0] == pytest.approx(5)


def gaussian(scale):
    """The means and then the flows: their mean and covariance, the counts by them, the counts, and their variance."""
    means, spread = scale * PRIOR, np.r_[np.eye(3), np.kron(LENGTHS[:, None], np.eye(3))]
    covariance = spread * means / WEIGHT @ spread.T + np.diag(np.r_[np.zeros(3), np.kron(LENGTHS, means)])
    values, sd = np.array([row[3:] for row in SPANS]).T
    return (
        spread @ means,
        covariance,
        np.c_[np.zeros((5, 3)), dense(SPANS)],
        scale * values,
        scale * np.nan_to_num(sd) ** 2,
    )


def test_the_normal_approximation_is_the_dense_gaussian():
    from scipy import sparse

    from jtomo.flows.cross_validation import left_out_predictions

    mean, covariance, matrix, values, noise = gaussian(100)
    counted = matrix @ covariance @ matrix.T + np.diag(noise)
    after = covariance - covariance @ matrix.T @ np.linalg.solve(counted, matrix @ covariance)
    hyper = fit_hyper(FlowModel.of(problem_of(SPANS, 100), prior_weight=WEIGHT, uneven=True))
    variances = [hyper.around.variance(sparse.eye_array(3, format="csr"), period) for period in (None, 0, 1, 2)]
    np.testing.assert_allclose(np.ravel(variances), after.diagonal(), rtol=1e-6)
    others, own = [0, 3, 4], [1, 2]
    weights = np.linalg.solve(counted[np.ix_(others, others)], (values - matrix @ mean)[others])
    predicted = (matrix @ mean)[own] + counted[np.ix_(own, others)] @ weights
    np.testing.assert_allclose(left_out_predictions(hyper)[0, :2], predicted, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("method", ["map", pytest.param("nuts", marks=pytest.mark.long)])
def test_the_fits_find_the_mode_of_the_dense_posterior(method):
    matrix, (*_, values, noise) = dense(SPANS), gaussian(100)

    def loss(logs):
        flows = np.kron(LENGTHS, np.exp(logs))
        covariance, left = matrix * flows @ matrix.T + np.diag(noise + 1 / 12), values - matrix @ flows
        prior = WEIGHT * (100 * PRIOR * logs - np.exp(logs)).sum()
        return (left @ np.linalg.solve(covariance, left) + np.linalg.slogdet(covariance)[1]) / 2 - prior

    mode = np.exp(optimize.minimize(loss, np.log(100 * PRIOR)).x)
    result = jtomo.flows.estimate(problem_of(SPANS, 100), method=method, prior_weight=WEIGHT)
    means = result["route_means"]
    assert result.converged
    assert (abs(means["estimate"] - mode) < (0.03 if method == "map" else 0.2) * means["sd"]).all()
    np.testing.assert_allclose(
        (matrix @ result["route_flows"]["estimate"].to_numpy())[noise == 0], values[noise == 0], 1e-3
    )


@pytest.mark.parametrize("method", ["em", "mle", "moments"])
def test_other_methods_name_one_that_takes_uneven_spans(method):
    with pytest.raises(InputError, match=r"different lengths.*mcmc"):
        jtomo.flows.estimate(problem_of(SPANS), method=method)


def test_a_total_that_its_parts_contradict_is_refused_and_checked():
    spans = [("a>b", 0, 120, 9, np.nan), ("a>b", 0, 60, 2, np.nan), ("a>b", 60, 120, 3, np.nan)]
    with pytest.raises(InputError, match=r"rows 1, 2, 3.*conflict by 4"):
        jtomo.flows.estimate(problem_of(spans), method="map")
    assert jtomo.flows.check(problem_of(spans))["check_counts"]["in_conflict"].all()
    assert jtomo.flows.check(problem_of([("all", *spans[0][1:]), *spans[1:]]))["fixed_flows"]["flow"].tolist() == [2, 3]


def test_a_total_can_be_held_out_and_scales_learned():
    problem = problem_of(SPANS, 100)
    result = jtomo.flows.estimate(problem, method="map", holdout=["from:A"], count_error="learn", model="negbin")
    assert result["count_totals"]["held_out"].tolist() == [True, False]
    held = result["od_flows"].query("origin == 'A' and period < 120")["estimate"].sum()
    assert result["count_totals"]["estimate"][0] == pytest.approx(held)
    assert jtomo.report.count_statistics(result)["number"].tolist() == [4, 1]
