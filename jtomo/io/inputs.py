"""A job's table, from a file of any format, with the user's choice of rows."""

from dataclasses import replace

from jtomo.io.formats.detect import read_any
from jtomo.io.reading import Input, Reading, columns_of, filters_of
from jtomo.io.tables import selection
from jtomo.io.tables.grids import Grid
from jtomo.io.tables.rows import summed
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table


def read_input(source: Input, schema: Schema, reading: Reading) -> Table:
    """The notes warn of each `column` and `where` that has matched nothing, until a later table matches it."""
    table = read_any(source, schema, reading)
    if not table.selected:
        # Formats such as OMX have no headers, so their rows are chosen by the schema's names.
        grid = Grid(list(table.cells), table.cells.set_axis(range(table.cells.shape[1]), axis=1))
        table = summed(
            replace(table, cells=table.cells[selection.wanted(grid, schema, table.name, reading, converted=True)]),
            schema,
        )
    for choice in (*columns_of(reading), *filters_of(reading)):
        choice.warn_if_unused(reading.notes)
    return table
