"""The method `moments`: Vardi's (1996) estimator, which fits the counts' means and covariances."""

import numpy as np
import pandas as pd
from scipy import sparse

from jtomo.base.errors import InputError, option, warning_if
from jtomo.base.tables import Estimates
from jtomo.flows.estimators.identified_groups import identification_warnings, identified, route_means
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.likelihood.incidence import Incidence
from jtomo.flows.tables import Fit
from jtomo.flows.task import FlowTask

_MOST_STEPS = 50_000


def match_moments(task: FlowTask) -> Fit:
    """Solve E[y] = Aθ and Cov[y] = A diag(θ) Aᵀ together, by EM for positive linear systems."""
    model = task.model
    if model.periods < 2:
        raise InputError(
            f"{model.counts.source.name}: the method of moments needs two periods or more. Add a period column."
        )
    counts, pairs = pd.DataFrame(model.counts.values), Incidence.of(model.incidence)
    cells, rows = np.unique(pairs.pair_cells, return_inverse=True)
    on_diagonal = pairs.pair_cells % (counts.shape[1] + 1) == 0
    products = sparse.csr_array((pairs.pair_values * (1 + on_diagonal), (rows, pairs.pair_columns)))
    # A negative covariance is impossible under the model, and Vardi sets it to zero.
    moments = np.maximum(np.r_[counts.mean(), counts.cov().to_numpy().ravel()[cells]], 0)
    known = ~np.isnan(moments)
    equations = sparse.vstack([model.incidence, products], format="csr")[known]
    moments = moments[known]

    means = np.ones(model.groups)
    transposed = equations.T.tocsr()
    converged = False
    totals = transposed.sum(axis=1)
    with task.clock.phase("sampling"):
        for _ in range(_MOST_STEPS):
            means, before = means * (transposed @ (moments / np.maximum(equations @ means, 1e-300))) / totals, means
            converged = bool(np.abs(means - before).max() <= 1e-7 * means.max())
            if converged or task.out_of_time:
                break

    routes = route_means(model, means)
    flows = np.array([model.shared_out(period, routes) for period in System(model).centres(means + 1e-9, 0, 0)])
    warnings = identification_warnings(model)
    warnings += warning_if(not converged, "Not converged: the moment equations had not settled.")
    if (misfit := np.abs(model.incidence @ means / counts.mean().clip(lower=1) - 1)[counts.mean() > 1].max()) > 0.2:
        warnings.append(
            f"The estimates miss a link's mean count by {misfit:.0%}, because the counts do not vary as Poisson counts "
            f"would, or the periods are few. Prefer {option('method', 'mle')} with {option('model', 'negbin')}."
        )
    return Fit(
        means=lambda sums: Estimates(sums @ routes),
        flows=lambda sums: Estimates((sums @ flows.T).T),
        forecast=Estimates(routes),
        parameters={},
        converged=converged,
        warnings=warnings,
        route_columns={"identified": identified(model)},
    )
