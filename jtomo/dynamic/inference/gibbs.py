"""A valid form of Cho, Jou and Lan's sampler (section 2.4): whole trajectories, then F, then the variances."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Key

from jtomo.chains import Sampler
from jtomo.chains.variates import Stream, log_gamma
from jtomo.dynamic.state_space.design import Design, Trajectory
from jtomo.dynamic.state_space.parameters import OWN_SD, USUAL_COUNT_ERROR, VARIANCE_SHAPE, Parameters, Prior

State = dict[str, Array]
DRAWN = ("transition", "noise", "count_error")


class Gibbs(Sampler):
    """The state is `flows` and the parameters in `DRAWN`. The shared parameters stay as they are in `held`."""

    design: Design
    prior: Prior
    held: Parameters

    def step(self, keys: Key[Array, " chain"], state: State) -> tuple[State, None]:
        trajectory_keys, transition_keys = (Stream.of(keys).fork(purpose).keys() for purpose in range(2))
        # What is not learned stays outside `vmap`, so that the work that depends on it alone is done once.
        learned = {
            "transition": self.prior.blocks[2],
            "noise": self.prior.blocks[1],
            "count_error": self.prior.blocks[0],
        }
        moving = {name: state[name] for name in DRAWN if learned[name]}
        trajectory = jax.vmap(lambda key, own: self.design.draw(key, self.held._replace(**own)))(
            trajectory_keys, moving
        )
        state = state | {"flows": trajectory.flows}
        if learned["transition"]:
            arguments = transition_keys, trajectory.deviations, state["transition"], state["noise"]
            state["transition"] = jax.vmap(self._transition)(*arguments)
        if learned["noise"]:
            state["noise"] = self._noise(Stream.of(keys).fork(2), trajectory, state["transition"])
        if learned["count_error"]:
            state["count_error"] = self._count_error(Stream.of(keys).fork(3), trajectory)
        return state, None

    def monitor(self, state: State) -> Float[Array, "chain quantity"]:
        parts = state["transition"], jnp.log(state["noise"]), state["count_error"], state["flows"]
        return jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def draw(self, keys: Key[Array, " chain"], state: State) -> State:
        return state

    def stuck(self, state: State, constant: Bool[np.ndarray, " quantity"]) -> Bool[np.ndarray, " quantity"]:
        """Only F is ever kept from one step to the next; any other constant was given."""
        return constant & (np.arange(len(constant)) < sum(self.prior.blocks[2:]))

    def _transition(self, key: Array, deviations: Float[Array, "period route"], old: Array, noise: Array) -> Array:
        """Each row of F is normal about its least-squares value, shrunk by the prior (compare equations 13 and 15).

        The prior of F_jj is not quite normal and the prior of F favours stability, so Metropolis steps correct for both.
        """
        keys = jax.random.split(key, 3)
        memory = self.held.memory
        routes = len(noise)
        before = deviations[:-1]
        after = deviations[1:]
        normals = jax.random.normal(keys[0], old.shape)
        weights = 1 / (noise[None] * self.design.volatility[1:])
        if old.ndim == 1:
            precision = (weights * before**2).sum(axis=0) + OWN_SD**-2
            new = ((weights * before * after).sum(axis=0) + memory / OWN_SD**2) / precision + normals / precision**0.5
            gain = self._own_correction(new) - self._own_correction(old)
            return jnp.where(jnp.log(jax.random.uniform(keys[1], (routes,))) < gain, new, old)

        def row(sd: Array, centre: Array, moment: Array, weight: Array, normal: Array) -> Array:
            root = jnp.linalg.cholesky(before.T @ (weight[:, None] * before) + jnp.diag(sd**-2))
            whitened = solve_triangular(root, moment + centre / sd**2, lower=True)
            return solve_triangular(root.T, whitened + normal, lower=False)

        own = jnp.eye(routes, dtype=bool)
        sds = jnp.where(own, OWN_SD, self.prior.cross_sd)
        moments = (weights * after).T @ before
        new = jax.vmap(row)(sds, own * memory, moments, weights.T, normals)
        gain = self._own_correction(jnp.diagonal(new)) - self._own_correction(jnp.diagonal(old))
        new = jnp.where((jnp.log(jax.random.uniform(keys[1], (routes,))) < gain)[:, None], new, old)
        stabler = self.prior.log_stability(new) - self.prior.log_stability(old)
        return jnp.where(jnp.log(jax.random.uniform(keys[2])) < stabler, new, old)

    def _own_correction(self, own: Float[Array, " route"]) -> Float[Array, " route"]:
        """The log of the prior density of F_jj over the normal one that stands in for it."""
        inside, memory = jnp.abs(own) < 1, self.held.memory
        own = jnp.where(inside, own, 0)
        squares = (own - memory) ** 2 - (jnp.arctanh(own) - jnp.arctanh(memory)) ** 2
        return jnp.where(inside, squares / (2 * OWN_SD**2) - jnp.log1p(-(own**2)), -jnp.inf)

    def _noise(self, stream: Stream, trajectory: Trajectory, transition: Array) -> Float[Array, "chain route"]:
        before = trajectory.deviations[:, :-1]
        after = trajectory.deviations[:, 1:]
        if transition.ndim == 2:
            shocks = after - before * transition[:, None] * self.design.growth[None, 1:]
        else:
            shocks = after - before @ transition.mT
        usual = (self.held.noise_sd * self.prior.units) ** 2
        return _variance(
            stream, usual[:, None], (shocks**2 / self.design.volatility[None, 1:]).sum(axis=1).T, shocks.shape[1]
        ).T

    def _count_error(self, stream: Stream, trajectory: Trajectory) -> Float[Array, " chain"]:
        base = self.design.error_base[None]
        relative = jnp.where(base > 0, trajectory.count_errors / jnp.where(base > 0, base, 1), 0)
        return jnp.sqrt(_variance(stream, USUAL_COUNT_ERROR**2, (relative**2).sum(axis=(1, 2)), (base > 0).sum()))


def _variance(
    stream: Stream, usual: Array | float, squares: Float[Array, "*route chain"], terms: Array | int
) -> Float[Array, "*route chain"]:
    """The inverse-gamma conditional of a variance, given a sum of squares."""
    shape = jnp.full(squares.shape, VARIANCE_SHAPE + terms / 2)
    return (VARIANCE_SHAPE * usual + squares / 2) * jnp.exp(-log_gamma(stream, shape))
