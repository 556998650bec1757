"""Reading link counts."""

import numpy as np
import pandas as pd

from jtomo.base.counts import Counts
from jtomo.base.source import Source
from jtomo.io.formats import read_any
from jtomo.io.periods import Periods, read_periods
from jtomo.io.reading import Input, Reading
from jtomo.io.schema import Schema

COUNTS = Schema("counts", [("link", "count")], ("period", "sd"), wide=("period", "link", "count"))


def read_counts(source: Input, reading: Reading, series: bool = False) -> tuple[Counts, Periods]:
    """The counts in order of period. In a `series` the spacing of periods matters, and none may be repeated."""
    table = read_any(source, COUNTS, reading)
    links, periods, values = table.ids("link"), read_periods(table, series), table.numbers("count", optional=True)
    sd = table.numbers("sd", optional=True) if "sd" in table else np.full(len(table), np.nan)
    distinct, period_of = np.unique(periods.values, return_inverse=True)
    labels, (link_of, ids) = [periods.labels[value] for value in distinct.tolist()], pd.factorize(links)
    given = ~np.isnan(values)
    what = "the count on link {}" + (" in period {}" if "period" in table else "")
    when, measured = np.array(labels, object)[period_of], table.only(given)
    first = measured.first_of_each([links[given], when[given]], [values[given], sd[given]], what)
    if series:
        measured.refuse(~first, "link", "this period is repeated for link {}. Keep one row for each period and link.")
    grids = np.full((2, len(labels), len(ids)), np.nan)
    grids[:, period_of[given], link_of[given]] = values[given], sd[given]
    rows = dict(zip(zip(when[given], links[given], strict=True), measured.cells.index.tolist(), strict=True))
    return Counts(
        ids.tolist(), labels, grids[0], grids[1] if "sd" in table else None, Source(table.name, rows)
    ), periods
