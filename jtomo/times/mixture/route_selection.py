"""Which routes a mixture really needs.

Given a time of its own, a route that nobody takes still finds a few trips that happen to lie close together.
That must not pass for a measurement of its links.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jtomo.times.identifiability import Identification
from jtomo.times.mixture.multistart import Fitter, MixtureFit

_FEWEST_TRIPS, _LEAST_SCORE = 5, 2
# A route brings three parameters: a share, a mean and a variance.
_LEAST_RATIO = special.chdtri(3, 1e-3)


def identify(fitter: Fitter, period: int, fit: MixtureFit, share_scores: Float[np.ndarray, " route"]) -> Identification:
    """Count a route without known trips if its share is clearly positive and, if pivotal, the fit is worse without."""
    problem = fit.problem
    used = (problem.known_trips > 0) | ((fit.sums[0] >= _FEWEST_TRIPS) & (share_scores >= _LEAST_SCORE))
    known = Identification.of(problem, used)
    routes = np.flatnonzero(known.pivotal)
    points = fit.copies(len(routes))
    for panel, weights in zip(fit.panels, points.weights, strict=True):
        banned = panel.routes == routes[:, None, None]
        rest = (panel.routes >= 0) & ~banned & banned.any(axis=2, keepdims=True)
        weights += rest * (weights * banned).sum(axis=2, keepdims=True) / np.maximum(rest.sum(axis=2, keepdims=True), 1)
    needed = 2 * (fit.top.value - fitter.vary(period, points, banned=routes)) > _LEAST_RATIO
    if needed.all():
        return known
    return Identification.of(problem, used & ~np.isin(np.arange(len(used)), routes[~needed]))
