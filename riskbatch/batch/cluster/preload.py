"""What the fork server loads for the workers, which leave the pages that they share with it untouched."""

from importlib import import_module

from riskbatch.batch.cluster.processes import lasting_imports

with lasting_imports():
    for module in ("cluster.dask", "workloads", "runner"):
        import_module(f"riskbatch.batch.{module}")
