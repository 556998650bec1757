"""Simulation-based calibration of the matrix sampler: the true table's rank among draws given its margins."""

import jax
import numpy as np
from scipy import special

import jtomo

COSTS = np.array([[1.0, 4, 7], [5, 2, 3], [8, 3, 1]])
TRIPS, SURVEYED, BETA = 150, 30, 0.2
CHAINS, STEPS = 32, 150


@jax.jit
def last_draws(sampler: object, state: object, key: jax.Array) -> jax.Array:
    """One draw from each of many chains, so that the draws are independent."""
    keys = jax.random.split(key, STEPS + 1)
    state = jax.lax.scan(lambda state, key: jtomo.matrix.step(sampler, key, state), state, keys[1:])[0]
    return jtomo.matrix.draw(sampler, keys[0], state)["trips"]


def ranks(replications: int, seed: int) -> dict[str, np.ndarray]:
    """The gravity model's flat prior cannot be simulated, nor can the hierarchical model's zone factors."""
    generator, found = np.random.default_rng(seed), {}
    for _ in range(replications):
        for model in ("fixed", "dirichlet"):
            fixed = model == "fixed"
            proportions = special.softmax(-BETA * COSTS.ravel()) if fixed else generator.dirichlet(np.ones(COSTS.size))
            truth, survey = (generator.multinomial(n, proportions).reshape(COSTS.shape) for n in (TRIPS, SURVEYED))
            problem = jtomo.matrix.MatrixProblem.from_arrays(truth.sum(axis=1), truth.sum(axis=0), COSTS, survey)
            number = int(generator.integers(2**31))
            start = jtomo.matrix.init(problem, number, chains=CHAINS, model=model, beta=BETA if fixed else None)
            trips = np.concatenate([truth[None], last_draws(*start, jax.random.key(number))])
            for name, values in (
                ("T11", trips[:, 0, 0]),
                ("T31", trips[:, 2, 0]),
                ("cost", np.tensordot(trips, COSTS)),
            ):
                # Ties are broken at random, which keeps the ranks of whole numbers uniform.
                rank = (values < values[0]).sum() + generator.random() * (values == values[0]).sum()
                found.setdefault(f"matrix {model}: {name}", []).append(rank / len(values))
    return {name: np.array(values) for name, values in found.items()}
