"""Each series' results go in, as arrays. One long table comes out, as a dataframe or a file."""
