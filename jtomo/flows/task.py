"""What an estimator of flows is given."""

from dataclasses import dataclass
from functools import cached_property

from jtomo.chains import Task
from jtomo.flows.estimators.empirical_bayes import HyperFit, fit_hyper
from jtomo.flows.model import FlowModel


@dataclass(frozen=True)
class FlowTask(Task):
    """`given` is the model before anything is learned."""

    given: FlowModel

    @cached_property
    def hyper(self) -> HyperFit:
        return fit_hyper(self.given)

    @property
    def model(self) -> FlowModel:
        """With what was learned of the detectors, if their errors have heavy tails."""
        return self.hyper.around.model if self.given.heavy_tails else self.given
