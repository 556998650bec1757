"""Which links to count next."""

import numpy as np
import pandas as pd
from scipy import sparse

from jtomo.base.linear import gram
from jtomo.flows.model import FlowModel

_MOST_CANDIDATES = 2000


def next_counts(model: FlowModel, number: int) -> pd.DataFrame:
    """Greedily, the uncounted links that remove most of the OD flows' summed variance.

    Route flows are taken as independent and normal, with variances in proportion to the prior.
    """
    routes = model.problem.routes
    links = model.period_counts.links
    counted, others = len(links), sorted(set(routes.links) - set(links))
    everything = routes.incidence([*links, *others])
    busiest = np.argsort(-(everything[counted:] @ model.prior), kind="stable")[:_MOST_CANDIDATES]
    incidence = everything[np.r_[np.arange(counted), counted + busiest]]
    with_pairs = sparse.csr_array(incidence.multiply(model.prior[None]) @ routes.pair_incidence().T)
    # For links a and b: the covariance of their flows, and the sum over pairs of Cov(a, pair) Cov(b, pair).
    covariance = gram(incidence, model.prior)
    reach = (with_pairs @ with_pairs.T).toarray()
    floor = 1e-7 * covariance.diagonal()[counted:]
    inverse = np.linalg.pinv(covariance[:counted, :counted], 1e-12, hermitian=True)
    left = model.prior.sum() - np.sum(inverse * reach[:counted, :counted])
    gain = covariance[counted:, :counted] @ inverse
    covariance = covariance[counted:, counted:] - gain @ covariance[:counted, counted:]
    reach = reach[counted:] - gain @ reach[:counted]
    reach = reach[:, counted:] - reach[:, :counted] @ gain.T
    chosen = []
    for _ in range(min(number, len(busiest))):
        removed = np.where(
            covariance.diagonal() > floor, reach.diagonal() / np.maximum(covariance.diagonal(), floor), 0
        )
        if removed[best := removed.argmax()] <= 1e-9 * model.prior.sum():
            break
        chosen.append((others[busiest[best]], removed[best] / left))
        gain = covariance[:, best] / covariance[best, best]
        covariance = covariance - np.outer(gain, covariance[best])
        reach = reach - np.outer(gain, reach[best])
        reach -= np.outer(reach[:, best], gain)
    return pd.DataFrame(chosen, columns=["link", "variance_removed"]).astype({"link": str, "variance_removed": float})
