"""`jtomo matrix`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jtomo.cli.options import OnPairs, with_shared_options


@with_shared_options
def matrix(
    options: OnPairs,
    *,
    totals: Annotated[Path, Option(help="A table of zone, departures, arrivals, or counts by stop.")],
    costs: Annotated[Path | None, Option(help="A table of origin, destination, cost. Absent is forbidden.")] = None,
    survey: Annotated[Path | None, Option(help="A table of origin, destination, trips that were seen.")] = None,
    lengths: Annotated[Path | None, Option(help="A table of upper, trips: surveyed trips by cost band.")] = None,
    method: Annotated[Literal["mcmc", "furness"], Option(help="furness is a point estimate, and quick.")] = "mcmc",
    model: Annotated[
        Literal["hierarchical", "fixed", "dirichlet", "gravity"],
        Option(help="hierarchical suits real matrices. The others are Carvalho's."),
    ] = "hierarchical",
    beta: Annotated[float | None, Option(help="A known beta in the deterrence exp(-beta × cost).")] = None,
    alpha: Annotated[float | None, Option(help="A known alpha in the deterrence cost^-alpha.")] = None,
    deterrence: Annotated[
        Literal["exponential", "power", "combined"], Option(help="The form to fit: beta, alpha or both.")
    ] = "exponential",
    concentration: Annotated[float, Option(help="The dirichlet model's prior count for each pair.")] = 1.0,
    survey_weight: Annotated[float, Option(help="Trips seen for each one listed: 0.05 if expanded 20 times.")] = 1.0,
    balance: Annotated[
        Literal["departures", "arrivals", "mean"] | None, Option(help="The sum to keep if the totals disagree.")
    ] = None,
    line: Annotated[bool, Option("--line", help="The zones are the stops of a line, in order.")] = False,
    total_error: Annotated[
        str | None, Option(metavar="E|learn", help="The totals' relative sd, such as 0.05, or learn.")
    ] = None,
) -> None:
    """The trip matrix, from zone totals."""
    import jtomo
    from jtomo.base.errors import InputError
    from jtomo.cli.session import Session

    session = Session(
        options, [totals, costs, survey, lengths], ["trip_lengths.csv", "loads.csv", "adjusted_totals.csv"]
    )
    sampling = session.sampling(options, factorises=False)
    problem = jtomo.read_matrix(totals, costs, survey, lengths, line=line or None, reading=session.reading)
    if options.omx and len(problem.lines or ()) > 1:
        raise InputError("--omx holds one matrix, and these counts are of several lines. Choose one with --where.")
    result = jtomo.matrix.estimate(
        problem,
        options.seed,
        method=method,
        model=model,
        beta=beta,
        alpha=alpha,
        deterrence=deterrence,
        concentration=concentration,
        survey_weight=survey_weight,
        balance=balance,
        total_error=total_error,
        level=options.level,
        sampling=sampling,
    )
    session.finish(result)
