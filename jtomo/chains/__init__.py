"""Running and diagnosing many chains, on any number of devices."""

from jtomo.chains.run import Run
from jtomo.chains.sampler import Pilot, Sampler
from jtomo.chains.settings import Plan, Sampling
from jtomo.chains.task import Outcome, Task

__all__ = ["Outcome", "Pilot", "Plan", "Run", "Sampler", "Sampling", "Task"]
