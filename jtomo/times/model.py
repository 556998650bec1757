"""The law of the time along a route."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jtomo.base.errors import check_choice, option
from jtomo.times.problem import TimeProblem

DISTRIBUTIONS = ("normal", "lognormal")
STRAY_SHARE = 0.01


@dataclass(frozen=True)
class TimeDistribution:
    """The law of a route's time. A robust one lets a trip be a stray, such as a stop or a misread stamp."""

    distribution: str = "normal"
    robust: bool = False

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, DISTRIBUTIONS)

    @property
    def logarithmic(self) -> bool:
        return self.distribution == "lognormal"

    def check(self, problem: TimeProblem) -> None:
        if self.logarithmic:
            remedy = f"Remove the row, or use {option('distribution', 'normal')}."
            problem.refuse(problem.durations == 0, f"a log-normal trip cannot take no time. {remedy}")

    def off_zero(self, problem: TimeProblem) -> TimeProblem:
        """A trip between equal rounded stamps took a third of their step on average, which has a logarithm."""
        if not (self.logarithmic and problem.resolution):
            return problem
        return replace(problem, durations=np.maximum(problem.durations, problem.resolution / 3))

    def gaussian(self, durations: Any) -> Any:
        """Durations on the scale where a route's are Gaussian."""
        return durations.__array_namespace__().log(durations) if self.logarithmic else durations

    def parameters(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        """The mean and variance on that scale. A sum of log-normal times is taken as log-normal with its moments."""
        if not self.logarithmic:
            return mean, variance
        xp = mean.__array_namespace__()
        log_variance = xp.log1p(variance / mean**2)
        return xp.log(mean) - log_variance / 2, log_variance

    def log_stray(self, values: Any, medians: Any) -> Any:
        """The log density of strays on the Gaussian scale, times their share: log-Cauchy round the group's median."""
        xp = values.__array_namespace__()
        medians = xp.where(medians > 0, medians, 1)
        logs = values if self.logarithmic else xp.log(xp.maximum(values, 1e-3 * medians))
        return xp.log(STRAY_SHARE / np.pi / (1 + (logs - xp.log(medians)) ** 2)) - (0 if self.logarithmic else logs)
