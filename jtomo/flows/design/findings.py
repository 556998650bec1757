"""The tables of `check`, in plain words."""

from collections.abc import Iterator, Sequence

import pandas as pd

from jtomo.base.errors import counted, listing

_GROUPS_SHOWN = 4


def findings(
    tables: dict[str, pd.DataFrame], conflicts: Sequence[str], stray_links: Sequence[str], periods: int
) -> Iterator[str]:
    counts, routes, advice = tables["check_counts"], tables["check_routes"], tables["next_counts"]
    independent = (~counts["redundant"]).sum()
    yield f"{len(routes):,} routes cross {len(counts):,} counted links, which give {independent:,} independent counts."
    yield from [f"In conflict: {words}" for words in conflicts] or ["No counts are in conflict."]
    if stray_links:
        yield _listed("Counted, but on no route", stray_links)
    redundant = counts["link"][counts["redundant"]]
    yield _listed("Redundant, since they follow from the counts before them", redundant) or "No count is redundant."
    yield _listed("Routes that no counter sees", routes["route"][~routes["seen"]]) or "Every route crosses a counter."
    yield _alike(routes[routes["seen"] & ~routes["distinct"]])
    always = routes["route"][routes["route"].map(tables["fixed_flows"]["route"].value_counts()) == periods]
    yield _listed("Flows that the counts fix", always) or "The counts fix no route's flow in every period."
    for link, pairs in tables["link_pairs"].groupby("link", sort=False):
        yield f"Link {link} is used by {counted(len(pairs), 'pair')}: {listing(pairs['origin'] + ' to ' + pairs['destination'])}."
    if len(advice):
        links = listing(f"{link} ({share:.1%})" for link, share in advice.itertuples(index=False))
        yield (
            f"Count next, in this order: {links}. "
            "In brackets is the share of the OD flows' present variance that each would remove."
        )
    else:
        yield "No uncounted link would reduce the uncertainty."


def _listed(what: str, ids: Sequence[str] | pd.Series) -> str:
    return f"{what} ({len(ids):,}): {listing(ids)}." if len(ids) else ""


def _alike(routes: pd.DataFrame) -> str:
    if routes.empty:
        return "No two routes cross just the same counters."
    groups = routes["group"].unique()
    members = (routes["route"][routes["group"] == group].tolist() for group in groups[:_GROUPS_SHOWN])
    shown = listing(" = ".join(ids[:4]) + (" …" if len(ids) > 4 else "") for ids in members)
    return (
        f"Routes that cannot be told apart, since they cross the same counters ({len(routes):,} in {len(groups):,} groups): "
        f"{shown}{', and more' if len(groups) > _GROUPS_SHOWN else ''}."
    )
