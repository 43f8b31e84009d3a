"""Distributed portfolio risk batches."""

import importlib
from typing import TYPE_CHECKING, Any

from riskbatch.errors import AccuracyWarning, FolderBusyError, InputError

if TYPE_CHECKING:
    from riskbatch.batch.api import calibrate, run
    from riskbatch.comparison.api import compare
    from riskbatch.storage.load import load

    __version__: str

__all__ = ["AccuracyWarning", "FolderBusyError", "InputError", "__version__", "calibrate", "compare", "load", "run"]

_HOMES = {
    "compare": "riskbatch.comparison.api",
    "calibrate": "riskbatch.batch.api",
    "run": "riskbatch.batch.api",
    "load": "riskbatch.storage.load",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `--help` and a notebook's `riskbatch.models` do not pay for the batch."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
