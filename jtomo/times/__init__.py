"""Link travel times from the entry and exit stamps of trips (Yin, Wang, Wang and Adams, 2015)."""

from jtomo.times.estimate import estimate
from jtomo.times.mixture.fit_em import fit_em
from jtomo.times.mixture.likelihood import log_likelihood
from jtomo.times.problem import TimeProblem
from jtomo.times.queries import route_distribution, route_probabilities
from jtomo.times.simulate import simulate

__all__ = [
    "TimeProblem",
    "estimate",
    "fit_em",
    "log_likelihood",
    "route_distribution",
    "route_probabilities",
    "simulate",
]
