"""`jtomo dynamic`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jtomo.cli.options import Running, number_or_learn, with_shared_options

DEMO = "Real counts on two links of the Taipei metro, with a short survey (Cho, Jou and Lan, 2008).", {"forecast": 3}


@with_shared_options
def dynamic(
    options: Running,
    *,
    routes: Annotated[Path, Option(help="A table of route, origin, destination, links.")],
    counts: Annotated[Path, Option(help="A table of period, link, count, and perhaps sd.")],
    survey: Annotated[Path | None, Option(help="A table of period, route, flow, for flows seen directly.")] = None,
    lags: Annotated[Path | None, Option(help="A table of route, link, lag, and perhaps period of departure.")] = None,
    method: Literal["map", "gibbs", "nuts"] = "map",
    transition: Literal["diagonal", "full", "historical"] = "diagonal",
    season: Annotated[int | None, Option(help="Periods in a day or week. Default: a day, for time stamps.")] = None,
    forecast: Annotated[int, Option(help="How many coming periods to predict.")] = 1,
    count_error: Annotated[str, Option(help="The counts' relative sd, such as 0.05, or learn. 0 is exact.")] = "0",
) -> None:
    """Flows through time, from detector series."""
    import jtomo
    from jtomo.cli.session import Session

    session = Session(options, [routes, counts, survey, lags], [])
    sampling = session.sampling(options)
    problem = jtomo.read_dynamic(routes, counts, survey, lags, reading=session.reading)
    result = jtomo.dynamic.estimate(
        problem,
        options.seed,
        method=method,
        transition=transition,
        season=season,
        forecast=forecast,
        count_error=number_or_learn("--count-error", count_error),
        level=options.level,
        sampling=sampling,
    )
    session.finish(result)
