"""`jtomo times`."""

import re
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jtomo.base.errors import InputError
from jtomo.cli.options import OnLinks, with_shared_options


@with_shared_options
def times(
    options: OnLinks,
    *,
    routes: Annotated[
        Path | None, Option(help="A table of route, origin, destination, links. Or give --network.")
    ] = None,
    trips: Annotated[
        Path | None,
        Option(help="A table of origin, destination, perhaps route and vehicles, and entry, exit or duration."),
    ] = None,
    reads: Annotated[Path | None, Option(help="Sightings in place of trips: a table of vehicle, place, time.")] = None,
    delays: Annotated[str | None, Option(help="Add times for ends, turns or ends,turns.")] = None,
    scatter: Annotated[bool, Option(help="Let routes differ from the sums of their links. The paper does not.")] = True,
    per_pair: Annotated[int, Option(help="The most routes to find for a pair on --network.")] = 1,
    max_gap: Annotated[float, Option(help="The most minutes between two sightings of one journey.")] = 120.0,
    method: Annotated[Literal["mixture", "hard", "split"], Option(help="mixture is the most accurate.")] = "mixture",
    distribution: Annotated[
        Literal["normal", "lognormal"], Option(help="lognormal suits skewed link times.")
    ] = "normal",
    interval: Annotated[
        Literal["fisher", "profile"], Option(help="profile is slower, and need not be symmetric.")
    ] = "fisher",
    robust: Annotated[bool, Option("--robust", help="Discount trips that look like stops or errors.")] = False,
    time_of_day: Annotated[str | None, Option(help="Also fit the periods that begin at 7,9:30,16 or hourly.")] = None,
    skip_invalid: Annotated[bool, Option("--skip-invalid", help="Drop and count invalid trips.")] = False,
) -> None:
    """Link travel times, from entry and exit stamps or sightings."""
    import jtomo
    from jtomo.cli.session import Session

    hours = None if time_of_day is None else _hours(time_of_day)
    session = Session(options, [routes, trips, reads], ["delays.csv"] if delays else [])
    if (ways := routes or session.network) is None:
        raise InputError("The trips need routes. Give --routes, or --network to find them on.")
    sampling = session.sampling(options)
    problem = jtomo.read_times(
        ways,
        trips,
        reads=reads,
        per_pair=per_pair,
        max_gap=max_gap,
        skip_invalid=skip_invalid,
        allow_zero=distribution == "normal",
        reading=session.reading,
    )
    result = jtomo.times.estimate(
        problem,
        options.seed,
        method=method,
        distribution=distribution,
        interval=interval,
        robust=robust,
        scatter=scatter,
        delays=delays,
        time_of_day=hours,
        level=options.level,
        sampling=sampling,
    )
    session.finish(result, problem.routes)


def _hours(text: str) -> list[float] | Literal["hourly"]:
    if text == "hourly":
        return text
    matches = [re.fullmatch(r"\s*(\d\d?)(?::([0-5]\d))?\s*", part) for part in text.split(",")]
    if not all(matches):
        raise InputError(f"--time-of-day is {text!r}. Give the times at which periods begin, as 7,9:30,16, or hourly.")
    return [int(match[1]) + int(match[2] or 0) / 60 for match in matches if match]
