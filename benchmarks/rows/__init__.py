"""The rows of `python -m benchmarks`. To add some, add a module here with a list `ROWS` of `benchmarks.row.Row`."""
