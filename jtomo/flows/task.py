"""What an estimator of flows is given."""

from dataclasses import dataclass
from functools import cached_property

from jtomo.chains import Task
from jtomo.flows.estimators.empirical_bayes import HyperFit, fit_hyper
from jtomo.flows.model import FlowModel


@dataclass(frozen=True)
class FlowTask(Task):
    model: FlowModel

    @cached_property
    def hyper(self) -> HyperFit:
        return fit_hyper(self.model)
