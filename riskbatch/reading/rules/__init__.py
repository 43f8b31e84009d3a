"""The rules that say which rows of a tape count, and for how much."""
