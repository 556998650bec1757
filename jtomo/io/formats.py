from jtomo.io.tabular import read_table

read_any = read_table
