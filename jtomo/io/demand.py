"""Reading the trips between pairs that `find_routes` shares out."""

from dataclasses import replace

import pandas as pd

from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading
from jtomo.io.tables.schema import Schema

DEMAND = Schema("demand", [("origin", "destination", "flow")], wide=("origin", "destination", "flow"))


def read_demand(source: Input, *, reading: Reading | None = None) -> pd.DataFrame:
    """The columns `origin, destination, flow`, from a table, a square matrix, TNTP trips, OMX or a SUMO route file.

    Args:
        source: A path or a DataFrame.
        reading: Settings for ambiguous files.

    Returns:
        The trips of each pair, with any warnings in `attrs["notes"]`.
    """
    table = read_input(source, DEMAND, reading := replace(reading or Reading()))
    ends = [table.ids("origin"), table.ids("destination")]
    flows = table.numbers("flow")
    first = table.first_of_each(ends, [flows], "the pair from {} to {}", amounts=True)
    demand = pd.DataFrame({"origin": ends[0], "destination": ends[1], "flow": flows})[first].reset_index(drop=True)
    demand.attrs = {"notes": reading.notes, **table.cells.attrs}
    return demand
