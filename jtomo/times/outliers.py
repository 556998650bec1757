"""Trips that look like stops or errors."""

import numpy as np
import pandas as pd
from scipy import special

from jtomo.times.mixture.multistart import MixtureFit
from jtomo.times.scatter import Refit

_FALSE_ALARMS = 0.01
_ENOUGH_FOR_QUARTILES = 20


def outlier_table(fit: MixtureFit, refit: Refit | None) -> pd.DataFrame:
    """The trips further from each of their routes than any trip would be, in 99 samples of this size out of 100."""
    problem, law = fit.problem, fit.law
    means, variances = (problem.crossings @ fit.links).T
    if refit is not None:
        means = np.where(refit.routes.means > 0, refit.routes.means, means)
        variances = problem.crossings @ refit.links[:, 1] + problem.rounding_variance
    centres, variances = law.parameters(means, variances)
    scores = np.full(len(problem), np.inf)
    expected = np.zeros(len(problem))
    for groups in fit.kinds:
        values = law.gaussian(groups.durations)
        centre = centres[groups.routes]
        spread = np.sqrt(variances[groups.routes])
        weights = 1 if problem.vehicles is None else np.sqrt(problem.vehicles[groups.trips])
        if groups.routes.shape[1] == 1 and problem.vehicles is None:
            # Outliers inflate the fitted spread and so hide each other. They do not move the quartiles.
            narrow = (1 + 6 / np.sqrt(groups.sizes)) * groups.robust_spreads(values)
            masked = (groups.sizes >= _ENOUGH_FOR_QUARTILES) & (narrow > 0) & (narrow < spread[:, 0])
            centre[masked, 0] = law.gaussian(groups.medians[masked])
            spread[masked, 0] = narrow[masked]
        for place in range(groups.routes.shape[1]):
            nearest = centre[groups.group_of, place]
            score = weights * (values - nearest) / spread[groups.group_of, place]
            nearer = (groups.routes[groups.group_of, place] >= 0) & (np.abs(score) < np.abs(scores[groups.trips]))
            scores[groups.trips[nearer]] = score[nearer]
            expected[groups.trips[nearer]] = nearest[nearer]
    odd = np.flatnonzero(np.abs(scores) > -special.ndtri(_FALSE_ALARMS / 2 / len(problem)))
    ends = problem.routes.pairs.iloc[problem.pair_of[odd]].reset_index(drop=True)
    return pd.DataFrame(
        {
            "row": problem.rows[odd],
            **ends,
            "route": pd.Series(np.array([*problem.routes.ids, ""], object)[problem.route_of[odd]], dtype=str),
            "duration": problem.durations[odd],
            "typical": np.exp(expected[odd]) if law.logarithmic else expected[odd],
            "score": scores[odd],
        }
    )
