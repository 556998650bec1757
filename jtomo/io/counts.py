"""Reading link counts."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.base.counts import Counts
from jtomo.base.source import Source
from jtomo.io.formats.detect import read_any
from jtomo.io.reading import Input, Reading
from jtomo.io.tables.periods import Periods, read_periods
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.network.graph import Network

COUNTS = Schema(
    "counts",
    [("link", "count"), ("from_node", "to_node", "count")],
    ("period", "sd", "from_node", "to_node", "measurement_type", "upper_bound_flag"),
    wide=("period", "link", "count"),
)


def read_counts(
    source: Input, reading: Reading, series: bool = False, network: Network | None = None
) -> tuple[Counts, Periods]:
    """The counts in order of period. In a `series` the spacing of periods matters, and none may be repeated."""
    table = _link_measurements(read_any(source, COUNTS, reading))
    if "from_node" in table and "to_node" in table:
        table = _named_by_nodes(table, network)
    links = table.ids("link")
    periods = read_periods(table, series)
    values = table.numbers("count", optional=True)
    sd = table.numbers("sd", optional=True) if "sd" in table else np.full(len(table), np.nan)
    distinct, period_of = np.unique(periods.values, return_inverse=True)
    labels = [periods.labels[value] for value in distinct.tolist()]
    link_of, ids = pd.factorize(links)
    given = ~np.isnan(values)
    what = "the count on link {}" + (" in period {}" if "period" in table else "")
    when = np.array(labels, object)[period_of]
    measured = table.only(given)
    first = measured.first_of_each([links[given], when[given]], [values[given], sd[given]], what)
    if series:
        measured.refuse(~first, "link", "this period is repeated for link {}. Keep one row for each period and link.")
    grids = np.full((2, len(labels), len(ids)), np.nan)
    grids[:, period_of[given], link_of[given]] = values[given], sd[given]
    rows = dict(zip(zip(when[given], links[given], strict=True), measured.cells.index.tolist(), strict=True))
    return Counts(
        ids.tolist(), labels, grids[0], grids[1] if "sd" in table else None, Source(table.name, rows)
    ), periods


def _link_measurements(table: Table) -> Table:
    """A GMNS measurement file may also hold zones' totals and upper bounds, which are not counts."""
    counted = np.ones(len(table), bool)
    if "measurement_type" in table:
        counted &= table.cells["measurement_type"].str.lower().isin(["link", ""]).to_numpy()
    if "upper_bound_flag" in table:
        counted &= ~table.cells["upper_bound_flag"].str.lower().isin(["1", "true"]).to_numpy()
    if not counted.any():
        raise table.error(~counted, "none of these measurements is a count on a link. Give some that are.")
    if not counted.all():
        table.reading.notes.append(
            f"{table.name}: left out {(~counted).sum():,} measurements that are not counts on links."
        )
    return table.only(counted)


def _named_by_nodes(table: Table, network: Network | None) -> Table:
    """The nodes name the link, wherever the ids are absent or contradict each other."""
    ends = list(
        zip(table.ids("from_node", "link" not in table), table.ids("to_node", "link" not in table), strict=True)
    )
    given = table.ids("link", required=False) if "link" in table else np.full(len(table), "", object)
    if network is None:
        if "link" not in table:
            return replace(table, cells=table.cells.assign(link=[f"{tail}-{head}" for tail, head in ends]))
        clash = pd.Series(list(map(frozenset, ends))).groupby(given).transform("nunique").to_numpy() > 1
        table.refuse(
            clash, "link", "link {} comes with different nodes. Give --network, so that the nodes name the links."
        )
        return table
    between = defaultdict(list)
    for link, *nodes in zip(network.links, network.tails, network.heads, strict=True):
        between[tuple(nodes)].append(link)
    options = [
        [link] if link in between[nodes] or not any(nodes) else between[nodes]
        for link, nodes in zip(given, ends, strict=True)
    ]
    found = np.array([len(links) for links in options])
    for wrong, message in (
        (found == 0, "the network has no link from node {!r} to node {!r}. Correct the nodes."),
        (found > 1, "several links run from node {!r} to node {!r}. Give the link's id too."),
    ):
        if wrong.any():
            raise table.error(wrong, message.format(*ends[wrong.argmax()]))
    table = replace(table, cells=table.cells.assign(link=[links[0] for links in options]))
    two_way = np.array([links[0] in between[nodes[::-1]] for links, nodes in zip(options, ends, strict=True)])
    return _both_directions(table, two_way) if two_way.any() else table


def _both_directions(table: Table, two_way: np.ndarray) -> Table:
    """A two-way link has one id, so its count is the sum of the counts each way."""
    keys = [table.cells[name].to_numpy() for name in ("link", "period") if name in table]
    ways = table.cells["from_node"].groupby(keys)
    paired = (ways.transform("size") == 2).to_numpy() & (ways.transform("nunique") == 2).to_numpy()
    remedy = "Give one count each way, or their sum by the link's id alone."
    table.refuse(
        two_way & ~paired, "link", f"link {{}} is two-way, and routes do not tell its directions apart. {remedy}"
    )
    cells = table.cells.copy()
    for name, power in (("count", 1), ("sd", 2)):
        if name in table:
            values = table.numbers(name, optional=True)
            sums = pd.Series(values**power).groupby(keys).transform("sum", min_count=2).to_numpy() ** (1 / power)
            cells[name] = np.where(two_way, sums, values)
    return replace(table, cells=cells[~(two_way & (ways.cumcount() > 0).to_numpy())])
