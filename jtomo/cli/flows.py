"""`jtomo flows`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jtomo.cli.options import Running, number_or_learn, with_shared_options

DEMO = "Real counts at Regent Road, Leicester (Hazelton, 2015).", {"prior_weight": "0.5"}


@with_shared_options
def flows(
    options: Running,
    *,
    routes: Annotated[Path, Option(help="A table of route, origin, destination, links.")],
    counts: Annotated[Path, Option(help="A table of link, count, and perhaps period and sd.")],
    prior: Annotated[Path | None, Option(help="A table of route, flow, or of origin, destination, flow.")] = None,
    method: Literal["mcmc", "em", "mle", "moments", "map", "nuts"] = "mcmc",
    model: Literal["poisson", "negbin"] = "poisson",
    prior_weight: Annotated[str, Option(help="How many periods of data the prior is worth, or learn.")] = "learn",
    count_error: Annotated[str, Option(help="The counts' relative sd, such as 0.05, or learn. 0 is exact.")] = "0",
) -> None:
    """Route and OD flows, from link counts."""
    import jtomo
    from jtomo.cli.session import Session

    session = Session(options, [routes, counts, prior], [])
    sampling = session.sampling(options)
    problem = jtomo.read_flows(routes, counts, prior, reading=session.reading)
    result = jtomo.flows.estimate(
        problem,
        options.seed,
        method=method,
        model=model,
        prior_weight=number_or_learn("--prior-weight", prior_weight),
        count_error=number_or_learn("--count-error", count_error),
        level=options.level,
        sampling=sampling,
    )
    session.finish(result)
