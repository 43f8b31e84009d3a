"""What the fork server loads for the workers, which leave the pages that they share with it untouched."""

import contextlib
from importlib import import_module

from riskbatch.batch.processes import lasting_imports

with lasting_imports():
    # Arrow imports pandas on first use wherever it is installed.
    for module in ("riskbatch.batch.cluster", "riskbatch.batch.workloads", "riskbatch.batch.runner", "pandas"):
        with contextlib.suppress(ImportError):
            import_module(module)
