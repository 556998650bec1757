"""The posterior mode: climb the marginal likelihood from several starts, and move the tangent to the fitted flows."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jtomo import kalman
from jtomo.base.clock import Clock
from jtomo.chains import devices
from jtomo.dynamic import climbing
from jtomo.dynamic.design import Design
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.parameters import SHARED, SHARED_STEP, Parameters, Prior

_MOST_ROUNDS, _MOST_EVALUATIONS, _MOST_TANGENTS = 20, 150, 60
# The fit has settled when a new tangent lets the parameters gain less than this, in nats, and moves flows this little.
_LEAST_GAIN, _LEAST_CHANGE = 0.25, 2e-3


class Mode(NamedTuple):
    design: Design
    position: Float[np.ndarray, " size"]
    parameters: Parameters
    converged: bool
    details: dict


def find_mode(model: DynamicModel, starts: int, generator: np.random.Generator, clock: Clock, seconds: float) -> Mode:
    positions = np.zeros((starts, model.prior.size))
    # Only shared parameters are scattered, so that routes which the data treat alike stay alike.
    positions[1:, :SHARED] = generator.normal(0, 0.5 / SHARED_STEP, (starts - 1, SHARED))
    design, best, evaluations, converged = model.design(model.profile.first), 0, 0, False
    with clock.phase("compile"):
        jax.block_until_ready(_smoothed_deviations(design, model.prior, positions[0]))
        climb = devices.map_starts(climbing.advance, (design, model.prior), climbing.begin(positions))

    def has_time() -> bool:
        return devices.largest(clock.elapsed)[0] < seconds

    def retouch(design: Design, position: np.ndarray) -> tuple[Design, bool]:
        """Gauss-Newton steps on the flows. A cell whose step changes sign takes shorter ones."""
        damping, before = np.ones(design.scale.shape), 0.0
        for _ in range(_MOST_TANGENTS * model.relative):
            flows = np.asarray(design.scale)
            change = np.log(model.profile.usual / flows) + np.asarray(
                _smoothed_deviations(design, model.prior, position)
            )
            if np.sqrt(np.average(change**2, weights=flows)) < _LEAST_CHANGE or not has_time():
                return design, has_time()
            damping = np.where(change * before < 0, damping / 2, np.minimum(1.3 * damping, 1))
            before, step = change, damping * change
            design = model.design(flows * np.where(step > 0, 1 + np.minimum(step, 9), np.exp(np.clip(step, -1, 0))))
        return design, not model.relative

    with clock.phase("sampling"):
        for _ in range(_MOST_ROUNDS):
            design, settled = retouch(design, positions[best])
            climb = devices.map_starts(climbing.advance, (design, model.prior), climbing.begin(positions))
            before = climb.loss[best]
            for _ in range(_MOST_EVALUATIONS):
                if climb.arrived.all() or not has_time():
                    break
                climb, evaluations = devices.map_starts(climbing.advance, (design, model.prior), climb), evaluations + 1
            positions, best = np.asarray(climb.position), int(climb.loss.argmin())
            small_gain = before - climb.loss[best] < _LEAST_GAIN or not model.relative
            converged = bool(settled and climb.arrived[best] and small_gain)
            import os

            if os.environ.get("DBG"):
                print(evaluations, settled, before, climb.loss, climb.arrived, round(clock.elapsed, 1))
            if converged or not has_time():
                break
    details = {"starts": starts, "evaluations": evaluations, "log_posteriors": (-climb.loss).tolist()}
    return Mode(design, positions[best], jax.device_get(_parameters(model.prior, positions[best])), converged, details)


_parameters = jax.jit(Prior.parameters)


@jax.jit
def _smoothed_deviations(design: Design, prior: Prior, position: Float[Array, " size"]) -> Float[Array, "period route"]:
    states = kalman.smooth(design.state_space(prior.parameters(position)), design.values).mean
    return states[design.last_step] @ design.loading.T
