"""The accelerator's code, run on the CPU, against the CPU's own and against NumPy."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jtomo import flows, matrix
from jtomo.chains.metropolis import total, transform
from jtomo.chains.platform import accelerator_paths, by_platform
from jtomo.lattice.segments import feasible_steps, sum_by_move
from tests.oracles import EXAMPLE_3


def test_the_switch_and_the_platform_choose_the_code():
    chosen = jax.jit(lambda x: by_platform(x, cpu=jnp.sin, accelerator=jnp.tanh))
    assert chosen(1.0) == pytest.approx(np.sin(1))
    with accelerator_paths():
        assert chosen(1.0) == pytest.approx(np.tanh(1))
    assert chosen(1.0) == pytest.approx(np.sin(1))
    for_cuda = chosen.trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.tanh" in for_cuda and "stablehlo.sine" not in for_cuda


@pytest.mark.parametrize("paths", [nullcontext, accelerator_paths])
@pytest.mark.parametrize("moves", [5, 40])
def test_reductions_match_numpy(paths, moves):
    generator = np.random.default_rng(moves)
    owners = np.sort(generator.integers(moves + 1, size=4 * moves))
    coefficients = generator.choice([-2, -1, 1, 3], len(owners)) * (owners < moves)
    values = generator.integers(50, size=(len(owners), 3)).astype(np.float32)

    def reductions(values, coefficients, owners):
        ends = feasible_steps(values, coefficients, owners, moves)
        return sum_by_move(values, owners, moves), *ends, total(values), transform(values.T, values)

    with paths():
        sums, low, high, totals, product = jax.device_get(jax.jit(reductions)(values, coefficients, owners))
    np.testing.assert_array_equal(totals, values.sum(axis=0))
    np.testing.assert_array_equal(product, values.T @ values)
    for move in range(moves):
        own, signed = values[owners == move], coefficients[owners == move, None]
        np.testing.assert_array_equal(sums[move], own.sum(axis=0))
        np.testing.assert_array_equal(low[move], np.ceil(-own / signed).max(0, initial=-np.inf, where=signed > 0))
        np.testing.assert_array_equal(high[move], np.floor(-own / signed).min(0, initial=np.inf, where=signed < 0))


def flow_case():
    incidence = np.c_[EXAMPLE_3, EXAMPLE_3[:, :2], EXAMPLE_3[:, :1]]
    prior = np.arange(1.0, incidence.shape[1] + 1)
    problem = flows.FlowProblem.from_arrays(incidence, [[10, 20, 19, 9], [12, np.nan, 15, 8]], prior)
    return flows, "route_flow", flows.init(problem, chains=64, prior_weight=1.0)


def matrix_case():
    problem = matrix.MatrixProblem.from_arrays([3, 1, 2, 4, 2], [2, 2, 3, 1, 4], 1 + np.arange(25.0).reshape(5, 5) % 7)
    sampler, state = matrix.init(problem, chains=64, model="fixed", beta=0.3)
    assert sampler.rotations > 0
    return matrix, "trips", (sampler, state)


@pytest.mark.long
@pytest.mark.parametrize("case", [flow_case, matrix_case])
def test_both_paths_take_the_same_steps(case):
    package, name, (sampler, first) = case()

    def draws(steps):
        state = jax.lax.fori_loop(0, steps, lambda i, now: package.step(sampler, jax.random.key(i), now)[0], first)
        return package.draw(sampler, jax.random.key(99), state)[name].reshape(64, -1)

    compiled = jax.jit(draws)
    unmoved, on_cpu = compiled(0), compiled(6)
    with accelerator_paths():
        on_accelerator = compiled(6)
    assert (on_cpu != unmoved).any(axis=1).mean() > 0.9
    # Sums in another order can tip a rare decision, after which that chain goes its own way.
    assert (on_cpu == on_accelerator).all(axis=1).mean() > 0.95
