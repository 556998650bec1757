"""`jtomo dynamic`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jtomo.cli.flows import CountError, Holdout, RoutesFile
from jtomo.cli.options import OnRoutes, number_or_learn, share_or_ids, with_shared_options

DEMO = (
    "Real counts on two links of the Taipei metro, with a short survey (Cho, Jou and Lan, 2008).",
    {"forecast": 3, "period_minutes": 5},
)


@with_shared_options
def dynamic(
    options: OnRoutes,
    *,
    routes: RoutesFile,
    counts: Annotated[Path, Option(help="A table of period, link, count, and perhaps sd.")],
    survey: Annotated[Path | None, Option(help="A table of period, route, flow, for flows seen directly.")] = None,
    lags: Annotated[Path | None, Option(help="A table of route, link, lag, and perhaps period of departure.")] = None,
    method: Literal["map", "gibbs", "nuts"] = "map",
    transition: Literal["diagonal", "full", "historical"] = "diagonal",
    season: Annotated[int | None, Option(help="Periods in a day or week. Default: a day, for time stamps.")] = None,
    forecast: Annotated[int, Option(help="How many coming periods to predict.")] = 1,
    count_error: CountError = "0",
    holdout: Holdout = "0",
) -> None:
    """Flows through time, from detector series."""
    import jtomo
    from jtomo.cli.session import Session

    session = Session(options, [routes, counts, survey, lags])
    sampling = session.sampling(options, samples_flows=method != "map")
    problem = jtomo.read_dynamic(routes, counts, survey, lags, network=session.network, reading=session.reading)
    result = jtomo.dynamic.estimate(
        problem,
        options.seed,
        method=method,
        transition=transition,
        season=season,
        forecast=forecast,
        count_error=number_or_learn("--count-error", count_error),
        holdout=share_or_ids(holdout),
        level=options.level,
        sampling=sampling,
    )
    session.finish(result, problem.routes)
