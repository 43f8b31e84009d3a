"""The law of such a sum and its measures: on lattices, in a large pool, or at a correlation of 1."""
