"""`jtomo flows`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jtomo.cli.options import (
    CountsFile,
    DistanceWeight,
    Forecast,
    Holdout,
    OnRoutes,
    PriorFile,
    TollWeight,
    demand_in,
    number_or_learn,
    share_or_ids,
    with_shared_options,
)


@with_shared_options
def flows(
    options: OnRoutes,
    *,
    routes: Annotated[
        Path | None, Option(help="A table of route, origin, destination, links. Default: the equilibrium on --network.")
    ] = None,
    counts: CountsFile,
    prior: PriorFile = None,
    survey: Annotated[
        Path | None, Option(help="A sample of trips: origin, destination, and trips unless a row is one.")
    ] = None,
    costs: Annotated[Path | None, Option(help="A table of origin, destination, cost, to smooth the survey by.")] = None,
    method: Annotated[
        Literal["mcmc", "em", "mle", "moments", "map", "nuts", "equilibrium"] | None,
        Option(
            help="With routes: mcmc, the default, is exact, and map is quick. mle and moments need several periods."
        ),
    ] = None,
    model: Annotated[
        Literal["poisson", "negbin"], Option(help="negbin lets flows vary more between periods.")
    ] = "poisson",
    prior_weight: Annotated[str, Option(help="How many periods of data the prior is worth, or learn.")] = "learn",
    count_error: Annotated[
        str | None,
        Option(help="The counts' relative sd, such as 0.05, or learn. Default: 0 with routes, and learn without."),
    ] = None,
    reconstruction: Annotated[
        Literal["posterior", "entropy", "least-squares"], Option(help="For em: the form of route_flows.csv.")
    ] = "posterior",
    holdout: Holdout = "0",
    forecast: Forecast = 1,
    toll_weight: TollWeight = None,
    distance_weight: DistanceWeight = None,
) -> None:
    """Route and OD flows, from link counts."""
    import jtomo
    from jtomo.cli.session import Session

    if routes is None and survey is None:
        prior = prior or demand_in(options.network)
    session = Session(options, [routes, counts, prior, survey, costs])
    session.prior = prior
    on_lattice = routes is not None and method in (None, "mcmc")
    sampling = session.sampling(options, on_lattice or method == "nuts" or routes is None, factorises=not on_lattice)
    problem = jtomo.read_flows(
        routes, counts, prior, survey=survey, costs=costs, network=session.network, reading=session.reading
    )
    result = jtomo.flows.estimate(
        problem,
        options.seed,
        method=method,
        model=model,
        prior_weight=number_or_learn("--prior-weight", prior_weight),
        count_error=None if count_error is None else number_or_learn("--count-error", count_error),
        reconstruction=reconstruction,
        holdout=share_or_ids(holdout),
        forecast=forecast,
        level=options.level,
        sampling=sampling,
        period_minutes=options.period_minutes,
        toll_weight=toll_weight,
        distance_weight=distance_weight,
    )
    session.finish(result, None if routes is None else problem.routes)
