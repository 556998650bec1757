"""Running and diagnosing many chains, on any number of devices."""

from jtomo.chains.driver import run_chains
from jtomo.chains.run import Run
from jtomo.chains.sampler import Pilot, Sampler
from jtomo.chains.settings import Plan, Sampling

__all__ = ["Pilot", "Plan", "Run", "Sampler", "Sampling", "run_chains"]
