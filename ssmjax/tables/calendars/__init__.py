"""A `Calendar` converts times to step counts and back, and knows the seasons of its frequency."""
