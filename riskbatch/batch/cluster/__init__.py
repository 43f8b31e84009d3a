"""Where tasks run: in the calling process, on local workers or on a Dask cluster."""
