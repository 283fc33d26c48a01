"""A `RawTable` and the options that the user stated go in. A `Layout` comes out, with every column's role.

The table comes out too, reshaped to one row for each time. Start at `roles.find_layout`.
"""
