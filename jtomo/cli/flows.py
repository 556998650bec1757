"""`jtomo flows`."""

from typing import Annotated, Literal

from typer import Option

from jtomo.cli.options import (
    CountError,
    CountsFile,
    Forecast,
    Holdout,
    OnRoutes,
    PriorFile,
    RoutesFile,
    number_or_learn,
    share_or_ids,
    with_shared_options,
)

DEMO = "Real counts at Regent Road, Leicester (Hazelton, 2015).", {"prior_weight": "0.5"}


@with_shared_options
def flows(
    options: OnRoutes,
    *,
    routes: RoutesFile,
    counts: CountsFile,
    prior: PriorFile = None,
    method: Annotated[
        Literal["mcmc", "em", "mle", "moments", "map", "nuts"],
        Option(help="mcmc is exact, and map is quick on large networks. mle and moments need several periods."),
    ] = "mcmc",
    model: Annotated[
        Literal["poisson", "negbin"], Option(help="negbin lets flows vary more between periods.")
    ] = "poisson",
    prior_weight: Annotated[str, Option(help="How many periods of data the prior is worth, or learn.")] = "learn",
    count_error: CountError = "0",
    reconstruction: Annotated[
        Literal["posterior", "entropy", "least-squares"], Option(help="For em: the form of route_flows.csv.")
    ] = "posterior",
    holdout: Holdout = "0",
    forecast: Forecast = 1,
) -> None:
    """Route and OD flows, from link counts."""
    import jtomo
    from jtomo.cli.session import Session

    session = Session(options, [routes, counts, prior])
    sampling = session.sampling(options, samples_flows=method in ("mcmc", "nuts"))
    problem = jtomo.read_flows(routes, counts, prior, network=session.network, reading=session.reading)
    result = jtomo.flows.estimate(
        problem,
        options.seed,
        method=method,
        model=model,
        prior_weight=number_or_learn("--prior-weight", prior_weight),
        count_error=number_or_learn("--count-error", count_error),
        reconstruction=reconstruction,
        holdout=share_or_ids(holdout),
        forecast=forecast,
        level=options.level,
        sampling=sampling,
    )
    session.finish(result, problem.routes)
