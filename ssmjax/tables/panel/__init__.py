"""A `RawTable` goes in. A `Panel` comes out: each series as arrays, with a row for each step of its calendar.

Start at `read.read_panel` for the table to fit on, and at `known` for later tables about the same series.
"""
