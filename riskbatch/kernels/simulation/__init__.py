"""Random numbers, and the paths of a portfolio."""
