"""The loss of value by rating migration: what loans are worth in each rating, and the outcomes that follow."""
