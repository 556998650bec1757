"""`jtomo check`."""

from typing import Annotated

from typer import Option

from jtomo.cli.options import CountsFile, OnNetwork, PriorFile, RoutesFile, with_shared_options


@with_shared_options
def check(
    options: OnNetwork,
    *,
    routes: RoutesFile,
    counts: CountsFile,
    prior: PriorFile = None,
    link: Annotated[list[str] | None, Option(help="List the pairs that use this link. May be repeated.")] = None,
    suggestions: Annotated[int, Option(min=0, help="How many further counts to suggest.")] = 5,
) -> None:
    """What these counts can and cannot tell, without sampling."""
    import jtomo
    from jtomo.cli.session import Session

    session = Session(options, [routes, counts, prior])
    problem = jtomo.read_flows(routes, counts, prior, network=session.network, reading=session.reading)
    session.finish(jtomo.flows.check(problem, links=link or (), suggestions=suggestions), problem.routes)
