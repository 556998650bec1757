"""The posterior mode of the parameters, from several starts.

The noise grows with flows that are not known. So the fit has two stages, like feasible generalised least squares: the
first sizes the noise from each period's counts alone, and the second from the flows that the first one found.
Where the counts' errors have heavy tails, each count's variance is fitted before each stage.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jtomo.base.errors import option, warning_if
from jtomo.chains import Task, devices
from jtomo.chains.keys import host_generator
from jtomo.dynamic.inference import lbfgs, tails
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.state_space.design import Design, Smoothed
from jtomo.dynamic.state_space.parameters import SHARED, Parameters, Prior

_FIRST_EVALUATIONS, _MOST_EVALUATIONS = 40, 1000
# Noise that is sized by its own outcome can run away, so the second stage may change a size by this factor at most.
_MOST_RESIZING = 4.0
_REWEIGHTINGS = 6

_parameters, _smooth = jax.jit(Prior.parameters), jax.jit(Design.smooth)


class Mode(NamedTuple):
    design: Design
    position: Float[np.ndarray, " size"]
    parameters: Parameters
    smoothed: Smoothed
    details: dict
    warnings: list[str]

    @property
    def converged(self) -> bool:
        return not self.warnings


def find_mode(task: Task, model: DynamicModel, starts: int, timed: bool) -> Mode:
    """The best of the L-BFGS runs. If it is `timed`, it stops when the task's time is up."""
    generator, clock = host_generator(task.key), task.clock
    positions = np.zeros((starts, model.prior.size))
    # Only shared parameters are scattered, so that routes which the data treat alike stay alike.
    positions[1:, :SHARED] = generator.normal(0, 0.5 / model.prior.stride, (starts - 1, SHARED))
    design = model.design(model.profile.first)
    with clock.phase("compile"):
        _smooth.lower(design, jax.device_get(_parameters(model.prior, positions[0]))).compile()
        devices.map_starts(lbfgs.advance, (design, model.prior), lbfgs.begin(positions))

    def maximise(positions: np.ndarray, design: Design, most: int) -> tuple[Mode, np.ndarray]:
        search, evaluations = lbfgs.begin(positions), 0
        while evaluations < most and not search.converged.all():
            search = devices.map_starts(lbfgs.advance, (design, model.prior), search)
            evaluations += 1
            if timed and task.out_of_time:
                break
        best = int(search.loss.argmin())
        ends = np.asarray(search.position)
        parameters = jax.device_get(_parameters(model.prior, ends[best]))
        details = {"starts": starts, "evaluations": evaluations, "log_posteriors": (-search.loss).tolist()}
        smoothed = jax.device_get(_smooth(design, parameters))
        cause = "ran out of time" if timed and task.out_of_time else "did not settle"
        remedy = f"Try more {option('max_seconds')}, or {option('count_error')}."
        warning = f"Not converged: the search for the mode {cause}. {remedy}"
        return Mode(
            design, ends[best], parameters, smoothed, details, warning_if(not search.converged[best], warning)
        ), ends

    with clock.phase("sampling"):
        if model.heavy_tails:
            design = _reweighted(model, design, jax.device_get(_parameters(model.prior, positions[0])))
        if model.relative or model.heavy_tails:
            mode, positions = maximise(positions, design, _FIRST_EVALUATIONS)
            design = model.design(_resized(model, mode.smoothed))
            if model.heavy_tails:
                design = _reweighted(model, design, mode.parameters)
        return maximise(positions, design, _MOST_EVALUATIONS)[0]


def _reweighted(model: DynamicModel, design: Design, parameters: Parameters) -> Design:
    """A wild count at first casts doubt on its neighbours too. Later rounds clear them."""
    base, places = model.steps.error_base, model.steps.count_places
    max_inflation = np.full(base.shape, np.inf)
    max_inflation.flat[places[places >= 0]] = np.asarray(model.max_inflation)[places >= 0]
    for _ in range(_REWEIGHTINGS):
        smoothed = jax.device_get(_smooth(design, parameters))
        factors = tails.corroborated(
            tails.inflation(design, smoothed, float(parameters.count_error), base), max_inflation, base
        )
        design = eqx.tree_at(lambda design: design.error_base, design, base * np.sqrt(factors))
    return design


def _resized(model: DynamicModel, smoothed: Smoothed) -> Float[np.ndarray, "period route"]:
    """The root mean square of each flow without its white noise, which is positive even where the mean is not."""
    mean = np.maximum(smoothed.signal, 0)
    first = model.profile.first
    variance = np.clip(smoothed.signal_variance, 0, np.maximum(mean, model.profile.usual) ** 2)
    most = np.fmax(first * _MOST_RESIZING, model.series.survey)
    return np.clip(np.sqrt(mean**2 + variance), first / _MOST_RESIZING, most)
