"""From a file or a dataframe to a panel of series, and from forecasts back to a table. No JAX and no model.

A table passes through three folders:

1. `files/` reads a file or a dataframe into a `RawTable`, whose cells are not yet interpreted.
2. `columns/` finds each column's role, as a `Layout`.
3. `panel/` reads the rows, and puts each series on its calendar, as a `Track` of arrays.

`cells/` parses numbers, dates and names for all three, and `calendars/` converts between times and steps.
`output/` makes and writes the tables of results. The records that pass between the folders are defined in
`table.py`, `layout.py` and `series.py`.
"""
