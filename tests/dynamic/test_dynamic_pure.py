"""The sampler and the simulator as pure functions, and the problem as a pytree."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jtomo
from jtomo import dynamic
from tests.pure.cases_dynamic import INCIDENCE

COUNTS = np.array([[30, 20], [34, 25], [28, 22], [31, 19]])


def small(counts=COUNTS, incidence=INCIDENCE, **more):
    return dynamic.DynamicProblem.from_arrays(incidence, counts, [[20, 10, 10]], **more)


@jax.jit
def run(sampler, state):
    def advance(state, key):
        state, _ = dynamic.step(sampler, key, state)
        return state, dynamic.draw(sampler, jax.random.fold_in(key, 1), state)

    return jax.lax.scan(advance, state, jax.random.split(jax.random.key(1), 300))[1]


@pytest.mark.long
def test_a_loop_over_step_and_draw_agrees_with_the_command(x64):
    chains = 32
    own = jax.device_get(run(*dynamic.init(small(), chains=chains)))
    result = dynamic.estimate(small(), method="gibbs", sampling=jtomo.Sampling(chains=chains, draws=100))
    assert set(own) == set(result.draws.data_vars) == {"route_flow", "forecast", "transition", "noise"}
    for name, draws in own.items():
        pair = draws[200:].swapaxes(0, 1), result.draws[name].to_numpy()
        assert pair[0].shape == pair[1].shape
        for power in (1, 2):
            ours, theirs = (((np.log(x) if name == "noise" else x) ** power).mean(axis=1) for x in pair)
            error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / (chains - 1))
            assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4.5 * error + 1e-9).all()


@pytest.mark.long
def test_in_single_precision_draws_meet_redundant_exact_counts():
    incidence, counts = np.r_[INCIDENCE, INCIDENCE[:1]], np.c_[COUNTS, COUNTS[:, 0]]
    sampler, state = dynamic.init(small(counts, incidence), jax.random.key(0, impl="rbg"), chains=2)
    for flows in (dynamic.draw(sampler, 0, state)["route_flow"], run(sampler, state)["route_flow"]):
        assert flows.dtype == np.float32 and np.abs(np.asarray(flows) @ incidence.T - counts).max() < 0.2


@pytest.mark.long
def test_draws_carry_the_uncertainty_of_learned_biases(x64):
    sampler, state = dynamic.init(small(), chains=2, count_error="learn")
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.jit(jax.vmap(dynamic.draw, (None, 0, None)))(sampler, keys, state)
    lasting, passing = sampler.bias_shifts
    expected = (np.square(lasting).sum(axis=1).reshape(passing.shape) + np.square(passing))[1:4]
    assert expected.min() > 0 and draws["count_error"].shape == (4000, 2)
    np.testing.assert_allclose(draws["route_flow"][:, 0, 1:].var(axis=0), expected, rtol=4.5 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize("function", [dynamic.init, dynamic.estimate])
def test_conflicting_exact_counts_are_refused(function):
    with pytest.raises(jtomo.InputError, match="no flows can give"):
        function(small(np.c_[COUNTS, COUNTS[:, 0] + [0, 0, 49, 0]], np.r_[INCIDENCE, INCIDENCE[:1]]))


def test_simulated_flows_have_the_model_s_moments_and_give_the_lagged_counts(x64):
    means, transition = np.array([400.0, 900, 600]), np.array([[0.5, 0.3, 0], [0, 0.7, 0], [0, 0, -0.4]])
    options = {"transition": transition, "noise": 0.01, "dispersion": 2.0, "lags": [[0, 1, 0], [0, 0, 0]]}
    keys = jax.random.split(jax.random.key(0), 20_000)
    many = jax.vmap(lambda key: dynamic.simulate(key, sparse.csr_array(INCIDENCE), means, 2, **options))
    flows, counts, _ = jax.device_get(jax.jit(many)(keys))
    np.testing.assert_allclose(counts[:, 1].T, [flows[:, 1, 0] + flows[:, 0, 1], flows[:, 1, 1:].sum(axis=1)])
    deviations = sum(0.01 * power @ power.T for power in (np.eye(3), transition, transition @ transition))
    covariance = np.outer(means, means) * deviations + np.diag(2 * means)
    variance = np.diag(covariance)
    assert (np.abs(flows[:, 1].mean(axis=0) - means) < 4.5 * np.sqrt(variance / len(keys))).all()
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / len(keys))
    assert (np.abs(np.cov(flows[:, 1].T) - covariance) < 4.5 * errors).all()
    with pytest.raises(jtomo.InputError, match="a mean for each route"):
        dynamic.simulate(0, INCIDENCE, [1.0, 2.0], 3)


def test_problems_of_one_shape_are_one_pytree():
    lags = [[0, 1, 0], [0, 0, 0]]
    problems = [small(COUNTS * scale, lags=lags, prior=[1, 2, 3]) for scale in (1, 2)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    totals = jax.jit(jax.vmap(lambda problem: problem.counts.values.sum() + problem.prior.sum()))(stacked)
    assert totals.tolist() == [COUNTS.sum() + 6, 2 * COUNTS.sum() + 6]
    assert jax.tree.structure(problems[0]) != jax.tree.structure(small(lags=INCIDENCE, prior=[1, 2, 3]))
