"""One column of cells goes in, as people write them. Numbers, times or names come out, as arrays."""
