"""The matrix sampler against enumeration, and against the values of Carvalho's examples."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import jtomo
from jtomo.chains import blocks
from jtomo.chains.variates import Stream
from jtomo.lattice.line import Weights
from jtomo.matrix import MatrixProblem
from jtomo.matrix.mcmc.quiet_swaps import QuietSwaps
from jtomo.matrix.mcmc.rotation import rotate
from tests.oracles import DATA, EXAMPLES, distribution_error, normalised, solutions, z_scores

SAMPLING = jtomo.Sampling(chains=64, draws=200)
COSTS = np.array([[1.0, 4, 7], [5, 2, 3], [8, 3, 1]])
# Squared, because the two ways round the three zones would otherwise cost the same.
NO_DIAGONAL = np.where(np.eye(3), np.inf, COSTS**2 / 3)
SURVEY = np.array([[3.0, 0, 1], [0, 2, 0], [1, 0, 4]])
MARGINS = [5, 3, 4], [2, 6, 4]
REFERENCE = pd.read_csv(DATA / "four_zones/reference.csv")


def tables(problem):
    """Every table with the problem's margins and no trip on a forbidden pair, flattened."""
    rows, columns = len(problem.origins), len(problem.destinations)
    sums = np.r_[np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))].astype(int)
    found = solutions(sums, np.r_[problem.departures, problem.arrivals])
    return found if problem.costs is None else found[~found[:, np.isinf(problem.costs).ravel()].any(axis=1)]


def sampled(problem, **options):
    result = jtomo.matrix.estimate(problem, 1, sampling=SAMPLING, **options)
    trips = result.draws["trips"].to_numpy()
    assert result.converged
    return result, trips.reshape(*trips.shape[:2], -1)


def finite(costs):
    return np.where(np.isinf(costs), 0, costs).ravel()


def four_zones(lengths=False):
    folder = EXAMPLES / "matrix"
    return jtomo.read_matrix(
        folder / "totals.csv", folder / "costs.csv", None, folder / "lengths.csv" if lengths else None
    )


def interval(result, name):
    return result["parameters"].set_index("parameter").loc[name, ["estimate", "lower", "upper"]].to_numpy(float)


@pytest.mark.parametrize(
    ("margins", "costs"),
    [
        (MARGINS, COSTS),
        (MARGINS, NO_DIAGONAL),
        (([1, 1, 1], [1, 1, 1]), NO_DIAGONAL),
        (([1, 2, 1], [2, 1, 1]), COSTS),
        (([4, 0, 3, 1], [2, 3, 0, 0, 3]), np.arange(20.0).reshape(4, 5) ** 2 % 7),
    ],
    ids=["dense", "no diagonal", "two tables", "sparse", "rectangular with empty zones"],
)
def test_fixed_model_matches_enumeration(margins, costs):
    problem = MatrixProblem.from_arrays(*margins, costs)
    points = tables(problem)
    chances = normalised(-0.3 * points @ finite(costs) - special.gammaln(points + 1).sum(axis=1))
    assert distribution_error(sampled(problem, model="fixed", beta=0.3)[1], points, chances) < 4.5


@pytest.mark.parametrize(("survey", "concentration"), [(SURVEY, 1.0), (None, 1.0), (SURVEY, 0.3)])
def test_dirichlet_model_matches_enumeration(survey, concentration):
    problem = MatrixProblem.from_arrays(*MARGINS, COSTS, survey)
    points = tables(problem)
    prior = np.full(9, concentration) + (0 if survey is None else survey.ravel())
    chances = normalised(stats.dirichlet_multinomial.logpmf(points, prior, 12))
    assert (
        distribution_error(sampled(problem, model="dirichlet", concentration=concentration)[1], points, chances) < 4.5
    )


@pytest.mark.parametrize(("upper", "survey"), [([2, 5, 8], None), ([1, 3, 5], SURVEY)], ids=["all", "cut short"])
def test_gravity_model_matches_enumeration_and_quadrature(upper, survey):
    seen = np.array([9, 6, 2])
    problem = MatrixProblem.from_arrays(*MARGINS, COSTS, survey, (upper, seen))
    points, betas = tables(problem), np.linspace(-2, 3, 1001)
    logs = special.log_softmax(-betas[:, None] * COSTS.ravel(), axis=1)
    bands = np.diff([COSTS.ravel() <= edge for edge in [0, *upper]], axis=0)
    shares = np.exp(logs) @ bands.T
    joint = (points + (0 if survey is None else survey.ravel())) @ logs.T - special.gammaln(points + 1).sum(axis=1)[
        :, None
    ]
    joint = normalised(joint + np.log(shares / shares.sum(axis=1, keepdims=True)) @ seen)
    result, draws = sampled(problem, model="gravity")
    assert distribution_error(draws, points, joint.sum(axis=1)) < 4.5
    for power in (1, 2):
        assert z_scores(result.draws["beta"] ** power, joint.sum(axis=0) @ betas**power) < 4.5


@pytest.mark.parametrize("survey", [None, SURVEY])
def test_hierarchical_model_matches_enumeration_of_its_mixture(survey):
    problem = MatrixProblem.from_arrays(*MARGINS, COSTS, survey)
    law = jtomo.matrix.init(problem, 1)[0].law
    points = tables(problem)
    shapes = np.asarray(law.shapes[:, None] + law.survey.T, float)
    means = np.asarray(law.means, float)
    logs = stats.nbinom.logpmf(points[:, None], shapes, shapes / (shapes + means)).sum(axis=2)
    assert distribution_error(sampled(problem)[1], points, special.softmax(logs, axis=0).mean(axis=1)) < 4.5


@pytest.mark.parametrize("dispersion", [None, 1.5])
def test_rotation_alone_has_the_right_law_where_no_swap_is_possible(dispersion):
    """On a ring of four zones the only cycle has eight pairs."""
    allowed = (np.eye(4) + np.roll(np.eye(4), 1, axis=1)) > 0
    problem = MatrixProblem.from_arrays([3, 2, 3, 2], [2, 3, 2, 3], np.where(allowed, 1, np.inf))
    points = tables(problem)
    means = np.linspace(0.5, 2, 16, dtype=np.float32) ** np.resize([1, -1, 2], 16)
    law = stats.poisson(means) if dispersion is None else stats.nbinom(means / dispersion, 1 / (1 + dispersion))
    weights = jtomo.matrix.mcmc.kernel.weights_of(means[:, None], dispersion and jax.numpy.full((1, 1), dispersion))

    def advance(trips, key):
        trips = rotate(jtomo.chains.variates.Stream.of(jax.random.split(key, 64)), trips, allowed, weights)
        return trips, trips

    first = np.tile(points[0].astype(np.int32)[:, None], 64)
    visited = np.asarray(jax.lax.scan(advance, first, jax.random.split(jax.random.key(0), 12_000))[1])[4000::20]
    assert len(points) > 1
    assert distribution_error(visited.transpose(2, 0, 1), points, normalised(law.logpmf(points).sum(axis=1))) < 4.5


@pytest.mark.parametrize("dispersed", [False, True])
@pytest.mark.parametrize("start", [[0, 9, 7, 0], [30, 12, 41, 35]], ids=["one window", "several windows"])
def test_quiet_swaps_alone_have_the_right_law(dispersed, start):
    mean = np.array([9.0, 20, 14, 11], np.float32)
    dispersion = np.array([3.0, 0.5, 8, 1], np.float32) if dispersed else None
    swaps = QuietSwaps.of(sparse.csr_array([[-1, 1, 1, -1]]), mean, 2)
    weights = Weights(mean[:, None], mean[:, None], None if dispersion is None else dispersion[:, None])
    stream = Stream.of(jax.random.split(jax.random.key(0), 256))

    def one(trips, number):
        trips = swaps.sweep(stream.fork(number), trips, jax.tree.map(jax.numpy.asarray, weights))[0]
        return trips, trips

    draws = jax.lax.scan(one, np.tile(np.int32(start), (256, 1)).T, np.arange(900))[1][300:]
    points = start + np.arange(-60, 60)[:, None] * [1, -1, -1, 1]
    points = points[points.min(axis=1) >= 0]
    law = stats.nbinom(mean / dispersion, 1 / (1 + dispersion)) if dispersed else stats.poisson(mean)
    chances = normalised(law.logpmf(points).sum(axis=1))
    assert distribution_error(np.asarray(draws).transpose(2, 0, 1), points, chances) < 4.5


def test_quiet_swaps_still_move_beside_pairs_that_are_busy_and_widely_scattered():
    trips = np.tile(np.int32([2, 3000, 3, 3000]), (256, 1)).T
    swaps = QuietSwaps.of(sparse.csr_array([[1, 1, -1, -1]]), trips[:, 0] + 0.0, 2)
    mean = jax.numpy.asarray(trips[:, :1], np.float32)
    stream = Stream.of(jax.random.split(jax.random.key(0), 256))
    after = swaps.sweep(stream, jax.numpy.asarray(trips), Weights(mean, mean, 0 * mean + 10))[0]
    assert np.unique(after[0]).tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.long
def test_a_table_large_enough_for_quiet_swaps_has_the_hypergeometric_moments():
    generator = np.random.default_rng(0)
    table = generator.poisson(np.outer(*generator.lognormal(0.5, 0.8, (2, 66))))
    rows, columns, total = table.sum(axis=1), table.sum(axis=0), table.sum()
    problem = MatrixProblem.from_arrays(rows, columns, np.ones(table.shape))
    assert jtomo.matrix.init(problem, chains=8, model="fixed", beta=0.0)[0].swaps.rounds > 0
    result = jtomo.matrix.estimate(problem, model="fixed", beta=0.0, sampling=jtomo.Sampling(chains=64, draws=60))
    trips, mean = result.draws["trips"].to_numpy(), np.outer(rows, columns) / total
    variance = mean * np.outer(total - rows, total - columns) / (total * (total - 1))
    assert (trips.sum(axis=3) == rows).all()
    assert (trips.sum(axis=2) == columns).all()
    for size in np.array_split(np.argsort(mean, axis=None), 12):
        scores = ((trips - mean) / np.sqrt(variance)).reshape(64, 60, -1)[..., size]
        assert z_scores(np.stack([scores, scores**2], axis=-1).mean(axis=2), [0, 1]).max() < 4.5


def test_example_1():
    problem = MatrixProblem.from_arrays([40, 40], [60, 20], survey=[[0.1, 0.2], [0.3, 0.4]])
    corner = sampled(problem, model="fixed")[1][..., 0]
    assert z_scores(corner, 28.4696) < 4
    assert z_scores(corner == 28, 0.2003) < 4


def test_example_2():
    problem = four_zones()
    result, draws = sampled(problem, model="fixed", beta=0.1)
    # The reference is rounded to 0.1.
    assert z_scores(draws, REFERENCE["fixed_mean"].to_numpy(), floor=0.07).max() < 4.5
    np.testing.assert_allclose(result["od_flows"]["sd"], REFERENCE["fixed_sd"], rtol=0.035)
    np.testing.assert_allclose(result["od_flows"].loc[7, ["lower", "upper"]].to_numpy(float), [80, 110], atol=1)
    np.testing.assert_allclose(interval(result, "mean_cost"), [8.696, 8.46, 8.93], atol=0.018)
    np.testing.assert_allclose(result["trip_lengths"]["estimate"].sum(), 1)
    costs = jtomo.matrix.posterior_of(result, lambda trips: (trips * problem.costs).sum() / 1962)
    np.testing.assert_allclose(
        costs.loc[0, ["estimate", "lower", "upper"]].to_numpy(float), interval(result, "mean_cost")
    )


@pytest.mark.long
def test_example_2_with_a_random_beta():
    flat = sampled(four_zones(), model="gravity")[0]
    assert z_scores(flat.draws["beta"], 0.0314) < 4
    np.testing.assert_allclose(interval(flat, "beta")[1:], [0.009, 0.056], atol=0.003)
    informed, draws = sampled(four_zones(lengths=True), model="gravity")
    np.testing.assert_allclose(interval(informed, "beta"), [0.0867, 0.079, 0.094], atol=0.001)
    assert z_scores(draws, REFERENCE["lengths_mean"].to_numpy(), floor=0.09).max() < 4.5


def test_a_beta_without_bound_is_not_called_converged():
    problem = MatrixProblem.from_arrays([5, 3, 4], [5, 3, 4], np.where(np.eye(3), 1, COSTS))
    result = jtomo.matrix.estimate(problem, model="gravity", sampling=SAMPLING)
    assert not result.converged
    assert any("no bound on beta" in warning for warning in result.warnings)
    assert np.isfinite(result["parameters"]["estimate"]).all()


def test_margins_that_allow_one_table_give_it_exactly():
    problem = MatrixProblem.from_arrays([5, 3, 4], [5, 3, 4], np.where(np.tri(3), COSTS, np.inf))
    flows = sampled(problem)[0]["od_flows"]
    np.testing.assert_array_equal(flows["estimate"], np.diag([5, 3, 4]).ravel())
    assert not flows["sd"].any()


def test_new_data_of_the_same_shape_are_not_traced_again(monkeypatch):
    sampled(MatrixProblem.from_arrays(*MARGINS, COSTS, SURVEY))
    traces, original = [], blocks.chain_keys
    monkeypatch.setattr(blocks, "chain_keys", lambda *arguments: traces.append(1) or original(*arguments))
    problem = MatrixProblem.from_arrays([40, 13, 14], [20, 20, 27], NO_DIAGONAL, 2 * SURVEY.T)
    first, second = sampled(problem)[1], sampled(problem)[1]
    assert not traces
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("model", ["hierarchical", "dirichlet", "gravity"])
def test_kernels_lower_for_cuda_in_single_precision(model):
    problem = MatrixProblem.from_arrays(*MARGINS, COSTS, SURVEY, ([2, 5, 8], [9, 6, 2]))
    sampler, state = jtomo.matrix.init(problem, chains=8, model=model)
    leaves, structure = jax.tree.flatten((sampler, state))

    def advance(key, *leaves):
        sampler, state = jax.tree.unflatten(structure, leaves)
        return jtomo.matrix.draw(sampler, key, jtomo.matrix.step(sampler, key, state)[0])

    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(advance), platforms=["cuda"])(jax.random.key(0), *leaves).mlir_module()
    assert "xf64>" not in text
    assert "callback" not in text
