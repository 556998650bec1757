from jtomo.io.tabular import read_table as read_any
