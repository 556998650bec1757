"""Questions that a result answers about one route, or about each trip. A saved result answers them too."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jtomo.base.errors import InputError, listing
from jtomo.base.result import Result
from jtomo.times.delays import KEYS, terms_along
from jtomo.times.groups import Groups
from jtomo.times.model import STRAY_SHARE, TimeDistribution
from jtomo.times.problem import TimeProblem


def route_distribution(
    result: Result,
    links: str | Sequence[str],
    period: str | None = None,
    *,
    origin: str | None = None,
    destination: str | None = None,
) -> Any:
    """The travel time along any links, as a frozen SciPy distribution: `ppf` gives its percentiles.

    The route is taken as a new one: its mean includes the delays on the way, and its variance the routes' scatter.

    Args:
        result: From `estimate`.
        links: A list of ids, or ids separated by spaces. It may cross inseparable links where their sum is known.
        period: A period of a fit by time of day. By default, the whole day.
        origin: Where the route begins, for a fit with delays at the ends. By default, a typical origin.
        destination: Where it ends, likewise.

    Returns:
        A normal or log-normal distribution, as was fitted.
    """
    from scipy import stats  # Slow to import, and the command never needs it.

    path = links.split() if isinstance(links, str) else list(map(str, links))
    crossed = Counter(path)
    singles, sums = (_of_period(result, name, period) for name in ("link_times", "link_sums"))
    if (missing := set(crossed) - set(singles["link"])) or not crossed:
        raise InputError(f"The result has no link {listing(sorted(missing)) if crossed else 'named'}. Check the ids.")
    times = singles["link"].map(crossed).to_numpy(float)
    known = singles["identified"].to_numpy()
    hidden = singles["link"][~singles["identified"]]
    parts = np.array([hidden.map(Counter(name.split())) for name in sums["links"]], float).reshape(
        len(sums), len(hidden)
    )
    multiples = np.linalg.lstsq(parts.T, times[~known])[0]
    if not np.allclose(multiples @ parts, times[~known], atol=1e-6):
        names = listing(link for link in hidden if link in crossed)
        raise InputError(f"The trips do not determine the time of link {names}. Choose a route over whole `link_sums`.")
    terms = pd.concat([singles[known], sums])
    factors = np.r_[times[known], multiples]
    law = _law(result)
    mean, variance = factors @ terms["estimate"].to_numpy(), factors @ terms["spread"].to_numpy() ** 2
    if "scatter" in result.summary["options"]:
        learned = _of_period(result, "parameters", period).set_index("parameter")["estimate"]
        variance += learned.get("scatter_constant", 0) + learned.get("scatter_slope", 0) * max(mean, 0)
    if kinds := result.summary["options"].get("delays"):
        delays = _of_period(result, "delays", period)
        delay_of = dict(zip(delays[KEYS].fillna("").itertuples(False, None), delays["estimate"], strict=True))
        mean += sum(delay_of.get(term, 0) for term in terms_along(path, origin, destination, kinds))
    centre, variance = law.parameters(mean, variance)
    return (
        stats.lognorm(np.sqrt(variance), scale=np.exp(centre))
        if law.logarithmic
        else stats.norm(centre, np.sqrt(variance))
    )


def route_probabilities(problem: TimeProblem, result: Result) -> pd.DataFrame:
    """The probability that each trip took each of its routes (Yin et al., 2015, equation 16).

    A trip of known route has one row. A route whose time is not identified keeps its share, whatever the duration.
    The probability is NaN where the pair's shares are not identified either.

    Args:
        problem: The trips, on the routes that were fitted.
        result: From `estimate`.

    Returns:
        A table of `row, route, probability`.
    """
    routes = result["route_times"]
    law = _law(result)
    hard = result.summary["method"] == "hard"
    if routes["route"].tolist() != list(problem.routes.ids):
        raise InputError("The result is for other routes. Give the routes that it was estimated from.")
    groups = Groups.unknown(law.off_zero(problem))
    certain = np.flatnonzero(problem.certain_route >= 0)
    candidates = groups.routes[groups.group_of]
    values = law.gaussian(groups.durations)
    moments = law.parameters(
        routes["estimate"].to_numpy(), routes["spread"].to_numpy() ** 2 + problem.rounding_variance
    )
    centre, variance = (part[candidates] for part in moments)
    shares = np.where(candidates >= 0, routes["share"].to_numpy()[candidates], 0)
    timed = (candidates >= 0) & (variance > 0)
    logs = np.where(timed, -((values[:, None] - centre) ** 2 / variance + np.log(2 * np.pi * variance)) / 2, -1e300)
    if hard:
        chances = np.arange(logs.shape[1]) == logs.argmax(axis=1, keepdims=True)
    else:
        if law.robust:
            stray = law.log_stray(values, groups.medians[groups.group_of])[:, None]
            logs = np.where(timed, np.logaddexp(logs + np.log1p(-STRAY_SHARE), stray), logs)
        chances = special.softmax(logs + np.log(np.maximum(shares, 1e-300)), axis=1) * (shares > 0)
    chances = np.where(timed, chances * (shares * timed).sum(axis=1, keepdims=True), shares)
    trip, place = np.nonzero(candidates >= 0)
    trips = np.r_[certain, groups.trips[trip]]
    route = np.r_[problem.certain_route[certain], candidates[trip, place]]
    columns = {
        "row": problem.rows[trips],
        "route": np.array(problem.routes.ids, object)[route],
        "probability": np.r_[np.ones(len(certain)), chances[trip, place]],
    }
    return pd.DataFrame(columns).iloc[np.argsort(trips, kind="stable")].reset_index(drop=True)


def _law(result: Result) -> TimeDistribution:
    return TimeDistribution(result.summary["options"]["distribution"], result.summary["options"]["robust"])


def _of_period(result: Result, name: str, period: str | None) -> pd.DataFrame:
    if period is None:
        return result[name]
    periods = (
        result["link_times_by_period"]["period"].unique().tolist() if "link_times_by_period" in result.tables else []
    )
    if period not in periods:
        raise InputError(f"The result has no period {period!r}. It has: {listing(periods) or 'none'}.")
    frame = result[f"{name}_by_period"]
    return frame[frame["period"] == period]
