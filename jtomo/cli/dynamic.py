"""`jtomo dynamic`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jtomo.cli.options import (
    CountError,
    Forecast,
    Holdout,
    OnRoutes,
    RoutesFile,
    number_or_learn,
    share_or_ids,
    with_shared_options,
)


@with_shared_options
def dynamic(
    options: OnRoutes,
    *,
    routes: RoutesFile,
    counts: Annotated[Path, Option(help="A table of period, link, count, and perhaps sd.")],
    survey: Annotated[Path | None, Option(help="A table of period, route, flow, for flows seen directly.")] = None,
    prior: Annotated[
        Path | None, Option(help="A matrix, or flows by route, for no particular period and at any scale.")
    ] = None,
    lags: Annotated[Path | None, Option(help="A table of route, link, lag, and perhaps period of departure.")] = None,
    method: Annotated[
        Literal["map", "gibbs", "nuts"], Option(help="map is quick. The samplers add the parameters' uncertainty.")
    ] = "map",
    transition: Annotated[
        Literal["diagonal", "full", "historical"],
        Option(help="A route follows its own past, every route's, or the survey."),
    ] = "diagonal",
    season: Annotated[int | None, Option(help="Periods in a day or week. Default: a day, for time stamps.")] = None,
    count_error: CountError = "0",
    holdout: Holdout = "0",
    forecast: Forecast = 1,
) -> None:
    """Flows through time, from detector series."""
    import jtomo
    from jtomo.cli.session import Session

    session = Session(options, [routes, counts, survey, prior, lags])
    sampling = session.sampling(options, samples_flows=method != "map")
    problem = jtomo.read_dynamic(
        routes, counts, survey, lags, prior=prior, network=session.network, reading=session.reading
    )
    result = jtomo.dynamic.estimate(
        problem,
        options.seed,
        method=method,
        transition=transition,
        season=season,
        count_error=number_or_learn("--count-error", count_error),
        holdout=share_or_ids(holdout),
        forecast=forecast,
        level=options.level,
        sampling=sampling,
    )
    session.finish(result, problem.routes)
