"""A comparison of two runs as a page. The terminal prints the same tables."""
