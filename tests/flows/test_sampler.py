"""The sampler against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jtomo
from jtomo.flows import FlowProblem
from jtomo.lattice import line
from jtomo.lattice.sweep import fit_line
from tests.oracles import (
    DATA,
    EQUATION_15,
    EXAMPLE_3,
    EXAMPLES,
    distribution_error,
    flow_posterior,
    normalised,
    read_case,
    solutions,
    z_scores,
)

LIMIT = 4.5
# The margins of a 3 × 3 table without its diagonal, where no swap of four cells is possible.
CYCLE = np.array(
    [
        [1, 1, 0, 0, 0, 0],
        [0, 0, 1, 1, 0, 0],
        [0, 0, 0, 0, 1, 1],
        [0, 0, 1, 0, 1, 0],
        [1, 0, 0, 0, 0, 1],
        [0, 1, 0, 1, 0, 0],
    ]
)


def sample(matrix, counts, prior, weight=0.5, draws=200, **options):
    problem = FlowProblem.from_arrays(matrix, counts, prior)
    return jtomo.flows.estimate(
        problem, 1, prior_weight=weight, sampling=jtomo.Sampling(chains=128, draws=draws), **options
    )


def error_against_enumeration(matrix, counts, prior, **options):
    draws = sample(matrix, counts, prior, **options).draws
    flows = draws["route_flow"].to_numpy()[:, :, 0]
    points, chances = flow_posterior(matrix, counts, prior, 0.5)
    assert (flows @ np.transpose(matrix) == counts).all()
    means = (0.5 * np.asarray(prior) + chances @ points) / 1.5
    return max(distribution_error(flows, points, chances), z_scores(draws["route_mean"], means).max())


@pytest.mark.parametrize(
    ("matrix", "counts"),
    [
        (EXAMPLE_3, [10, 20, 20, 10]),
        (EXAMPLE_3, [10, 20, 19, 9]),
        (EXAMPLE_3, [7, 9, 0, 0]),
        (EQUATION_15, [9, 7, 12]),
        (CYCLE, [2, 2, 2, 2, 2, 2]),
    ],
)
def test_hard_cases_match_enumeration(matrix, counts):
    assert error_against_enumeration(matrix, counts, np.array([4.0, 0.3, 6, 2, 9, 1])[: matrix.shape[1]]) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_random_problems_match_enumeration(seed):
    """Among them are equal columns, a redundant row, and matrices that are not unimodular."""
    generator = np.random.default_rng(seed)
    matrix = generator.integers(2, size=(4, 8))
    matrix[0, ~matrix.any(axis=0)] = 1
    matrix = np.r_[matrix, matrix[:1]]
    assert (
        error_against_enumeration(matrix, matrix @ generator.integers(4, size=8), generator.lognormal(0.5, 1.5, 8))
        < LIMIT
    )


def test_the_published_proposal_matches_enumeration():
    assert error_against_enumeration(EXAMPLE_3, [10, 20, 19, 9], np.arange(1.0, 7), proposal="uniform") < LIMIT


@pytest.mark.parametrize("fault", ["proposal", "target"])
def test_a_wrong_acceptance_ratio_is_caught(monkeypatch, fault):
    right = line.log_ratio
    if fault == "proposal":
        monkeypatch.setitem(line.PROPOSALS, "fitted", lambda *given: (line.fitted_proposal(*given)[0], 0.0))
    else:
        monkeypatch.setattr(line, "log_ratio", lambda *given: 0.85 * right(*given))
    jax.clear_caches()
    assert error_against_enumeration(EXAMPLE_3, [10, 20, 19, 9], np.array([4.0, 3, 6, 2, 9, 1])) > 2 * LIMIT
    jax.clear_caches()


@pytest.mark.parametrize("width", [7, 11, 400])
def test_every_point_of_a_symmetric_line_counts_from_the_same_end(x64, width):
    """Otherwise they would propose by different laws, which the Hastings ratio takes for one."""
    places = np.arange(width + 1.0)
    for dtype in (np.float32, np.float64):
        values = jnp.asarray([places, places, width - places, width - places], dtype)
        weights = line.Weights(*[jnp.full((4, 1), width / 2, dtype)] * 2)
        along = fit_line(values, weights, line.normal_sites(weights), jnp.array([1, 1, -1, -1]), jnp.zeros(4, int), 1)
        assert len(np.unique(line.FittedLaw.of(along).heading)) == 1


def test_example_3_mixes_along_its_thin_polytope_where_a_fixed_basis_does_not():
    counts = [1000, 2000, 1999, 999]
    prior = np.array([1.0, 500, 500, 1, 500, 500])
    result = sample(EXAMPLE_3, counts, prior)
    points = np.array([[a, b, 1000 - a - b, 1 - a, 1000 - b, a + b - 1] for a in (0, 1) for b in range(1, 1000)])
    chances = normalised(stats.nbinom.logpmf(points, 0.5 * prior, 1 / 3).sum(axis=1))
    assert result.converged
    assert distribution_error(result.draws["route_flow"].to_numpy()[:, :, 0], points, chances) < LIMIT
    assert not sample(EXAMPLE_3, counts, prior, draws=20, basis="fixed").converged


def test_counts_of_a_billion():
    """With Poisson flows this large, the posterior is the conditional normal law."""
    prior = np.array([1.0, 2, 1.5, 0.5, 3, 2]) * 1e8
    weight = 0.5
    counts = EXAMPLE_3 @ prior + [20_000, -9_001, 3, 777]
    result = sample(EXAMPLE_3, counts, prior)
    flows = result.draws["route_flow"].to_numpy()[:, :, 0]
    variance = np.diag(prior * (1 + 1 / weight))
    gain = variance @ EXAMPLE_3.T @ np.linalg.inv(EXAMPLE_3 @ variance @ EXAMPLE_3.T)
    mean = prior + gain @ (counts - EXAMPLE_3 @ prior)
    assert result.converged
    assert (flows @ EXAMPLE_3.T == counts).all()
    assert z_scores(flows, mean).max() < LIMIT
    assert z_scores((flows - mean) ** 2, np.diag(variance - gain @ EXAMPLE_3 @ variance)).max() < LIMIT


def test_pinned_flows_converge_and_uncounted_routes_keep_their_prior():
    result = sample([[1, 0, 0], [1, 1, 0]], [5, 5], [3.0, 4, 20])
    flows = result.draws["route_flow"].to_numpy()[:, :, 0]
    assert result.converged
    assert (flows[..., :2] == [5, 0]).all()
    assert z_scores(np.stack([flows[..., 2], (flows[..., 2] - 20) ** 2], -1), [20, 60]).max() < LIMIT
    assert z_scores(result.draws["route_mean"], [6.5 / 1.5, 2 / 1.5, 20]).max() < LIMIT


@pytest.mark.long
def test_periods_with_different_links_missing_match_enumeration():
    matrix = np.array([[1, 1, 0, 1], [0, 1, 1, 0]])
    prior = np.array([2.0, 0.6, 3, 1])
    weight = 0.5
    result = sample(matrix, [[4, 3], [2, np.nan], [5, 1]], prior)
    # In the second period the third route is unseen, so it adds nothing to that route's exposure.
    second = np.insert(solutions([[1, 1, 1]], [2]), 2, 0, axis=1)
    joint = np.array([[a, b, c] for a in solutions(matrix, [4, 3]) for b in second for c in solutions(matrix, [5, 1])])
    shape = weight * prior + joint.sum(axis=1)
    rate = weight + np.array([3, 3, 2, 3])
    chances = normalised(
        (jax.scipy.special.gammaln(shape) - shape * np.log(rate)).sum(1)
        - jax.scipy.special.gammaln(joint + 1.0).sum((1, 2))
    )
    means = chances @ (shape / rate)
    flows = np.tensordot(chances, joint, 1)
    flows[1, 2] = means[2]
    assert z_scores(result.draws["route_mean"], means).max() < LIMIT
    assert z_scores(result.draws["route_flow"], flows).max() < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("periods", [4, 12], ids=["redrawn", "shifted"])
def test_a_weak_prior_over_many_periods_matches_quadrature(periods):
    """Given the means, each period's flows are summed out. The means range so widely that only joint moves reach far."""
    prior, weight = np.array([30.0, 12, 25]), 0.05
    counts = np.random.default_rng(0).poisson([35, 15, 30], (periods, 3)) @ np.array([[1, 1, 0], [0, 1, 1]]).T
    # The grid is even in the fourth root of each mean, which tames the spike of the prior at zero.
    shared = np.linspace(0.005, 3.1, 200) ** 4
    own = shared, shared
    logs = [
        (weight * prior[route] - 0.25) * np.log(mean) - weight * mean
        for route, mean in zip((1, 0, 2), (shared, *own), strict=True)
    ]
    density = logs[0][:, None, None] + logs[1][:, None] + logs[2]
    for first, second in counts:
        flow = np.arange(min(first, second) + 1)[:, None]
        each = [
            stats.poisson.pmf(value, mean)
            for value, mean in zip((flow, first - flow, second - flow), (shared, *own), strict=True)
        ]
        density += np.log(np.einsum("fs,fa,fb->sab", *each, optimize=True) + 1e-300)
    chances = normalised(density)
    means = np.array([chances.sum((0, 2)) @ own[0], chances.sum((1, 2)) @ shared, chances.sum((0, 1)) @ own[1]])
    drawn = sample([[1, 1, 0], [0, 1, 1]], counts, prior, weight).draws["route_mean"].to_numpy()
    assert z_scores(drawn, means).max() < LIMIT
    assert z_scores(np.sqrt(drawn[..., 1]), chances.sum((1, 2)) @ np.sqrt(shared)) < LIMIT


def test_init_and_step_compose_with_scan_in_single_precision():
    counts, prior = [10, 20, 19, 9], np.arange(1.0, 7)
    sampler, state = jtomo.flows.init(
        FlowProblem.from_arrays(EXAMPLE_3, counts, prior), 0, chains=128, prior_weight=0.5
    )
    assert len(np.unique(state.points, axis=1).T) > 1

    def one(state, key):
        state, _ = jtomo.flows.step(sampler, key, state)
        return state, jtomo.flows.draw(sampler, jax.random.fold_in(key, 1), state)

    draws = jax.lax.scan(one, state, jax.random.split(jax.random.key(0), 300))[1]
    assert draws["route_mean"].dtype == jnp.float32
    flows = np.asarray(draws["route_flow"])[50:, :, 0].swapaxes(0, 1)
    assert distribution_error(flows, *flow_posterior(EXAMPLE_3, counts, prior, 0.5)) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize(("case", "weight"), [("regent_road", 0.5), ("london_road", 0.2), ("leicester", 0.2)])
def test_real_counts_match_their_reference(shared_data, case, weight):
    folder = EXAMPLES / "flows" if case == "regent_road" else shared_data(f"public/{case}")
    reference = pd.read_csv((DATA / case if case == "regent_road" else folder) / "reference.csv")
    result = jtomo.flows.estimate(read_case(folder), prior_weight=weight)
    assert result.converged
    assert (abs(result["route_means"]["estimate"] - reference["estimate"]) < 0.2 * reference["sd"]).all()
    assert np.nanmax(result["link_flows"]["geh"]) == 0
