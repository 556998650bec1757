"""What a GPU needs of the hot loops, as far as a CPU can show it."""

import jax
import numpy as np
import pytest

import jtomo
from jtomo.flows import ExactGradient, FlowProblem, NormalLikelihood, li_estimates
from jtomo.flows.mcmc.kernel import FlowSampler
from tests.oracles import EXAMPLE_3, EXAMPLES, read_case

MATRIX = np.c_[EXAMPLE_3, EXAMPLE_3[:, :2], np.zeros(4, int)]
COUNTS = [[10, 20, 19, 9], [12, np.nan, 15, 8]]


def for_cuda(function, *arguments):
    """The lowered program. Export refuses a host callback, and any call that is not known to work on the platform."""
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.parametrize(
    ("periods", "options"), [(1, {"prior_weight": 1.0}), (2, {"count_error": "learn"}), (2, {"model": "negbin"})]
)
def test_the_sampler_lowers_for_cuda_in_single_precision(x64, periods, options):
    sampler, state = jtomo.flows.init(
        FlowProblem.from_arrays(MATRIX, COUNTS[:periods], np.arange(1.0, 10)), chains=8, **options
    )
    program = for_cuda(
        lambda key: (jtomo.flows.step(sampler, key, state), jtomo.flows.draw(sampler, key, state)), jax.random.key(0)
    )
    assert "custom_call" not in program
    assert "xf64>" not in program


def test_the_likelihoods_and_em_lower_for_cuda():
    problem = FlowProblem.from_arrays(MATRIX, COUNTS)
    means = np.arange(1.0, 10, dtype=np.float32)
    gradient = ExactGradient(problem)
    for function in (
        jax.grad(NormalLikelihood(problem)),
        lambda means: gradient(jax.random.key(0), means),
        lambda means: tuple(li_estimates(MATRIX, COUNTS[0], means, 1.0)),
    ):
        assert "callback" not in for_cuda(function, means)


def test_new_counts_of_the_same_shape_are_not_traced_again(monkeypatch):
    traces = []
    step = FlowSampler.step
    first = read_case(EXAMPLES / "flows")
    monkeypatch.setattr(FlowSampler, "step", lambda *arguments: (traces.append(1), step(*arguments))[1])
    incidence = first.routes.incidence(first.counts.links)
    for seed in range(4):
        counts = incidence @ np.random.default_rng(seed).poisson(first.prior * (1 + seed))
        problem = FlowProblem.from_arrays(incidence, counts, first.prior)
        jtomo.flows.estimate(problem, seed, prior_weight=0.5 + seed, sampling=jtomo.Sampling(chains=16, draws=7))
    assert len(traces) == 1
