"""A path, an open file or a dataframe goes in. A `RawTable` comes out: named columns of uninterpreted cells.

Start at `read.read_table` for a file, and at `frames.as_table` for a dataframe.
"""
