"""Reading link counts."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.base.counts import Counts
from jtomo.base.errors import counted, option
from jtomo.base.source import Source
from jtomo.io.count_layouts import CountSchema, spelled
from jtomo.io.count_parts import one_row_each
from jtomo.io.count_spans import Spans, implied_spans, stated_spans, with_ranges_split
from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading, known_links
from jtomo.io.tables.periods import Periods, read_periods
from jtomo.io.tables.rows import MARGINS
from jtomo.io.tables.table import Table
from jtomo.network.graph import Network

COUNTS = CountSchema(
    "counts",
    [
        ("link", "count"),
        ("from_link", "to_link", "count"),
        ("from_node", "to_node", "count"),
        ("measurement_type", "count"),
    ],
    (
        *("period", "start", "end", "sd", "link", "from_link", "to_link", "from_node", "to_node"),
        *("lane", "class", "direction", "measurement_type", "upper_bound_flag", "o_zone_id", "d_zone_id"),
    ),
    wide=("period", "link", "count"),
    synonyms={
        "from_link": "from_link_id from_edge in_link ib_link_id inbound_link link_from entry_link",
        "to_link": "to_link_id to_edge out_link ob_link_id outbound_link link_to exit_link",
        "start": "begin start_time begin_time from_time time_from time_start interval_start interval_begin "
        "period_start start_date_time start_hour",
        "end": "end_time to_time time_to time_end interval_end period_end end_date_time end_hour",
        "lane": "lane_id lane_no lane_number lane_num lane_index",
        "class": "vehicle_class veh_class vclass vehicle_type veh_type vtype vehicle_category classification class_id",
        "direction": "dir direction_of_travel travel_direction",
    },
)
_ZONE_TOTALS = {"production": ("from:", "o_zone_id"), "attraction": ("to:", "d_zone_id")}


def read_counts(
    source: Input, reading: Reading, series: bool = False, network: Network | None = None
) -> tuple[Counts, Periods]:
    """The counts in order of period. In a `series` the spacing of periods matters, and none may be repeated."""
    known_links(reading).update(() if network is None else network.links)
    table = with_ranges_split(_without_margins(_with_links(read_input(source, COUNTS, reading), network)))
    values = table.numbers("count", optional=True)
    sd = table.numbers("sd", optional=True) if "sd" in table else np.full(len(table), np.nan)
    if "start" in table and "end" in table:
        spans = stated_spans(table, series)
        return _over_spans(table, spans, values, sd, series)
    links, periods = table.ids("link"), read_periods(table, series)
    if (spans := implied_spans(table, links, periods, ~np.isnan(values))) is not None:
        return _over_spans(table, spans, values, sd, series)
    distinct, period_of = np.unique(periods.values, return_inverse=True)
    labels = [periods.labels[value] for value in distinct.tolist()]
    link_of, ids = pd.factorize(links)
    when = np.array(labels, object)[period_of]
    first, values, sd = one_row_each(table, period_of, when, values, sd, series)
    given = first & ~np.isnan(values)
    grids = np.full((2, len(labels), len(ids)), np.nan)
    grids[:, period_of[given], link_of[given]] = values[given], sd[given]
    rows = dict(zip(zip(when[given], links[given], strict=True), table.cells.index[given].tolist(), strict=True))
    counts = Counts(ids.tolist(), labels, grids[0], grids[1] if "sd" in table else None, Source(table.name, rows))
    if periods.stamped:
        counts = counts.with_clock(None, (distinct + periods.offset) / 1e6, "dated" if periods.dated else "day")
    return counts, periods


def _over_spans(table: Table, spans: Spans, values: np.ndarray, sd: np.ndarray, series: bool) -> tuple[Counts, Periods]:
    """The periods are those into which the spans cut time, one entry each."""
    when = pd.MultiIndex.from_arrays([spans.starts, spans.ends]).factorize()[0]
    written = table.cells["start" if "start" in table else "period"].to_numpy(object)
    first, values, sd = one_row_each(table, when, written, values, sd, series)
    counts = Counts.from_spans(
        table.ids("link")[first].tolist(),
        spans.starts[first],
        spans.ends[first],
        values[first],
        sd[first] if "sd" in table else None,
        table.cells.index[first].tolist(),
        table.name,
        spans.clock,
        spans.labels,
    )
    stamped = not isinstance(counts.periods[0], int)
    starts = counts.timing.starts or {}
    keys = [round(starts[label] * 1e6) if stamped else label for label in counts.periods]
    labels = dict(zip(keys, counts.periods, strict=True))
    return counts, Periods(np.array(keys, np.int64), labels, stamped, spans.clock == "dated")


def _with_links(table: Table, network: Network | None) -> Table:
    """A column `link` that says what each row counts, whether by ids, a turn, nodes or a zone."""
    table = _usable_measurements(table)
    sums = _turns_and_zones(table)
    plain = sums == ""
    if plain.all():
        return _plain_links(table, network)
    place = np.arange(len(table))
    cells = table.cells.assign(place=place)
    parts = [cells[~plain].assign(link=sums[~plain])]
    if plain.any():
        parts.append(_plain_links(replace(table, cells=cells[plain]), network).cells)
    if len({part["count"].dtype.kind for part in parts}) > 1:
        numbers = [name for name in ("count", "sd") if name in table]
        parts[0] = parts[0].assign(**{name: table.numbers(name, optional=True)[~plain] for name in numbers})
    return replace(table, cells=pd.concat(parts).sort_values("place").drop(columns="place"))


def _plain_links(table: Table, network: Network | None) -> Table:
    if "from_node" in table and "to_node" in table:
        return _named_by_nodes(table, network)
    if "link" not in table:
        raise table.error(np.ones(len(table), bool), "this count names no link. Fill it in, or remove the row.")
    known = known_links(table.reading)
    if (
        "direction" not in table
        or (links := spelled(table.cells["link"], table.cells["direction"], table.reading)) is None
    ):
        return table
    own = table.cells["link"].isin(known) & ~links.isin(known)
    table.reading.notes.append(f"{table.name}: links were named by their site and direction, as {links.iloc[0]!r}.")
    return replace(table, cells=table.cells.assign(link=np.where(own, table.cells["link"], links)))


def _turns_and_zones(table: Table) -> np.ndarray:
    """`a>b`, `from:Z` or `to:Z` for each row that counts one, and otherwise nothing."""
    sums = np.full(len(table), "", object)
    if "from_link" in table and "to_link" in table:
        before, after = table.ids("from_link", False), table.ids("to_link", False)
        table.refuse((before == "") & (after != ""), "to_link", "the turn into {} has no from_link. Fill it in.")
        if "link" not in table:
            table.ids("to_link")
        sums = np.where(after == "", before, before + ">" + after)
    for kind, (prefix, column) in _ZONE_TOTALS.items():
        if (rows := _is_zone_total(table, kind)).any():
            sums[rows] = prefix + table.ids(column, False)[rows]
    return sums


def _is_zone_total(table: Table, kind: str) -> np.ndarray:
    column = _ZONE_TOTALS[kind][1]
    if "measurement_type" not in table or column not in table:
        return np.zeros(len(table), bool)
    return ((table.cells["measurement_type"].str.lower() == kind) & (table.cells[column] != "")).to_numpy()


def _usable_measurements(table: Table) -> Table:
    """A GMNS measurement file may also hold upper bounds and other measures, which are not counts."""
    usable = np.ones(len(table), bool)
    if "measurement_type" in table:
        usable &= table.cells["measurement_type"].str.lower().isin(["link", ""]).to_numpy()
        usable |= _is_zone_total(table, "production") | _is_zone_total(table, "attraction")
        if "from_link" in table and "to_link" in table:
            usable |= table.cells["measurement_type"].str.lower().isin(["movement", "turn"]).to_numpy()
    if "upper_bound_flag" in table:
        usable &= ~table.cells["upper_bound_flag"].str.lower().isin(["1", "true"]).to_numpy()
    if not usable.any():
        raise table.error(~usable, "none of these measurements is a count on a link or of a zone. Give some that are.")
    if not usable.all():
        left = counted(int((~usable).sum()), "measurement")
        table.reading.notes.append(f"{table.name}: left out {left}, as upper bounds or not counts of a link or a zone.")
    return table.only(usable)


def _without_margins(table: Table) -> Table:
    """Rows of totals over links or periods. Only `all`, in small letters, is a count of all trips."""
    links = table.cells["link"].astype(str)
    ends = [table.cells[name].astype(str) for name in ("period", "start", "from_link", "to_link") if name in table]
    margins = np.any(
        [
            text.str.fullmatch(MARGINS) & ~text.isin(known_links(table.reading))
            for text in (links.where(links != "all", ""), *ends)
        ],
        axis=0,
    )
    if not margins.any() or margins.all():
        return table
    note = "left out as a margin of totals. For a count of all trips, write the link as `all`."
    table.reading.notes.append(str(table.error(margins, note)))
    return table.only(~margins)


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
            clash,
            "link",
            f"link {{}} comes with different nodes. Give {option('network')}, so that the nodes name the links.",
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
    keys = [
        table.cells[name].to_numpy() for name in ("link", "period", "start", "end", "lane", "class") if name in table
    ]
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
