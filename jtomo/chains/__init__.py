"""Running and diagnosing many chains, on any number of devices."""

from jtomo.base.counts import Counts
from jtomo.base.pytree import register
from jtomo.chains.run import Run
from jtomo.chains.sampler import Pilot, Sampler
from jtomo.chains.settings import Plan, Sampling
from jtomo.chains.task import Outcome, Task

__all__ = ["Outcome", "Pilot", "Plan", "Run", "Sampler", "Sampling", "Task"]

# `base` loads without JAX, so its data become pytrees here, where every model passes.
register(Counts, leaves=("values", "sd"))
