"""Trajectory draws a second against dynamax and statsmodels, with a transition for each chain, on one core.

python -m benchmarks.kalman [draws] [periods]
"""

import os
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import show, timed
from jtomo import kalman

# States, detectors and chains: the paper's metro line, its freeway, and a matrix of twelve zones.
SIZES = (8, 2, 256), (30, 12, 64), (144, 24, 8)
PERIODS = 48


def case(states: int, detectors: int, chains: int, periods: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    transitions = 0.7 * np.eye(states) + generator.normal(0, 0.1 / states**0.5, (chains, states, states))
    incidence = 1.0 * (generator.random((detectors, states)) < 0.4)
    return transitions, incidence, generator.normal(size=(periods, detectors))


def batched(draw: Callable, transitions: np.ndarray, *shared: np.ndarray) -> Callable[[], Any]:
    incidence = shared[0]
    matrices = np.eye(incidence.shape[1]), np.eye(len(incidence))
    arguments = (
        jax.random.split(jax.random.key(0), len(transitions)),
        *jax.device_put((transitions, *shared, *matrices)),
    )
    compiled = jax.jit(jax.vmap(draw, (0, 0, None, None, None, None)))
    return lambda: compiled(*arguments)


def ours(*data: np.ndarray) -> Callable[[], Any]:
    def draw(key: Any, transition: Any, incidence: Any, counts: Any, shocks: Any, errors: Any) -> Any:
        initial = kalman.Gaussian(0 * shocks[0], shocks)
        return kalman.sample(key, kalman.StateSpace(initial, transition, shocks, incidence, errors), counts)

    return batched(draw, *data)


def dynamax(*data: np.ndarray) -> Callable[[], Any]:
    from dynamax.linear_gaussian_ssm.inference import lgssm_posterior_sample, make_lgssm_params

    def draw(key: Any, transition: Any, incidence: Any, counts: Any, shocks: Any, errors: Any) -> Any:
        parameters = make_lgssm_params(0 * shocks[0], shocks, transition, shocks, incidence, errors)
        return lgssm_posterior_sample(key, parameters, counts)

    return batched(draw, *data)


def statsmodels(transitions: np.ndarray, incidence: np.ndarray, counts: np.ndarray) -> Callable[[], Any]:
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE, SimulationSmoother

    detectors, states = incidence.shape
    model = SimulationSmoother(detectors, states)
    identity = np.eye(states)
    model.bind(counts.copy())
    model["design"] = incidence
    model["obs_cov"] = np.eye(detectors)
    model["selection"] = identity
    model["state_cov"] = identity
    model.initialize_known(np.zeros(states), identity)
    smoother = model.simulation_smoother(simulation_output=SIMULATION_STATE)

    def draw() -> list[np.ndarray]:
        draws = []
        for transition in transitions:
            model["transition"] = transition
            smoother.simulate()
            draws.append(smoother.simulated_state)
        return draws

    return draw


def draws() -> None:
    rows = []
    for states, detectors, chains in SIZES:
        data = case(states, detectors, chains, PERIODS)
        runs = {library.__name__: library(*data) for library in (ours, dynamax, statsmodels)}
        # The libraries take turns, so that a slow spell of the machine falls on all of them.
        turns = [{name: timed(run, 1) for name, run in runs.items()} for _ in range(3)]
        seconds = {name: (turns[0][name][0], min(min(turn[name]) for turn in turns)) for name in runs}
        rates = {name: chains / later for name, (_, later) in seconds.items()}
        ratios = {f"× {name}": rates["ours"] / rates[name] for name in ("dynamax", "statsmodels")}
        compiling = {f"{name} compile s": seconds[name][0] - seconds[name][1] for name in ("ours", "dynamax")}
        rows.append({"states": states, "detectors": detectors, "chains": chains, **rates, **ratios, **compiling})
    show(f"Draws a second of {PERIODS} periods, in double precision", rows)


def periods() -> None:
    seconds = {length: timed(ours(*case(30, 12, 16, length)))[1] for length in (48, 480, 4800)}
    rows = [
        {"periods": n, "seconds": spent, "µs a period and chain": 1e6 * spent / n / 16} for n, spent in seconds.items()
    ]
    show("Time against the length of the series, at 30 states", rows)


if __name__ == "__main__":
    # statsmodels runs on one core, so all three are held to one.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with jax.enable_x64(True), threadpool_limits(1):
        for part in sys.argv[1:] or ("draws", "periods"):
            {"draws": draws, "periods": periods}[part]()
