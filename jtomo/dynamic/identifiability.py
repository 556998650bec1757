"""Which routes the counts can tell apart."""

import numpy as np
import pandas as pd

from jtomo.base.errors import listing
from jtomo.base.linear import determined, merge_equal_columns
from jtomo.dynamic.data.series import Series


def identify(series: Series) -> tuple[pd.DataFrame, list[str]]:
    """The table `identification`, and warnings. A route is identified if the counted links fix its mean flow."""
    routes = series.problem.routes
    incidence = routes.incidence([*series.links, *series.total_links])[np.flatnonzero(series.measured.any(axis=0))]
    distinct, group = merge_equal_columns(incidence)
    identified, uncounted = determined(incidence), group == distinct.shape[1]
    ids, surveyed = np.array(routes.ids, object), series.surveyed.sum(axis=0)
    numbers = np.where(uncounted, 0, group + 1)
    table = pd.DataFrame({"route": ids, "identified": identified, "group": numbers, "periods_surveyed": surveyed})

    def rests_on(chosen: np.ndarray) -> str:
        if surveyed[chosen].all():
            return "the survey, and on its pattern still holding"
        if series.problem.prior is not None:
            return "the prior matrix where no survey saw them, and on its pattern still holding"
        return "the prior where no survey saw them, so read the intervals and not the estimates"

    warnings = []
    alike = (np.bincount(group)[group] > 1) & ~uncounted
    if uncounted.any():
        warnings.append(f"No counter sees route {listing(ids[uncounted])}. These flows rest on {rests_on(uncounted)}.")
    if alike.any():
        groups = listing((f"({listing(ids[group == number], 12)})" for number in np.unique(group[alike])), 6)
        warnings.append(
            f"The counts cannot tell apart routes that cross the same counters: {groups}. They are not identified, "
            f"and their shares rest on {'the lags and ' * bool(series.problem.lags.lag.any())}{rests_on(alike)}."
        )
    if (others := ~identified & ~alike & ~uncounted).any():
        warnings.append(
            f"The counts fix only sums of routes {listing(ids[others])}. They are not identified one by one, and "
            f"their shares rest on {rests_on(others)}."
        )
    return table, warnings
