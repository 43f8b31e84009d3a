"""Top-down pools: the number of defaults is a birth process on a random clock."""
