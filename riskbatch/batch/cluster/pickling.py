"""Pickling the work that is sent to a worker."""

import io
import pickle
import weakref
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cloudpickle

from riskbatch.job.identity import build, versions
from riskbatch.job.workload import Workload
from riskbatch.tables.schema import TableSchema


class PickledCall:
    """A function that is pickled once, so that Dask neither searches it nor unpacks it on the scheduler."""

    def __init__(self, work: Callable[..., Any], needed_build: str | None = None) -> None:
        self._needed_build = needed_build
        stream = io.BytesIO()
        _Pickler(stream).dump(work)
        self._packed = stream.getvalue()

    @property
    def size(self) -> int:
        """The bytes that travel."""
        return len(self._packed)

    def __call__(self, *needs: Any) -> Any:
        # Asked of each task, since workers may join at any time.
        if self._needed_build and self._needed_build != build():
            raise OSError(other_version("a worker", f"{versions()['riskbatch']} from other source code"))
        return pickle.loads(self._packed)(*needs)


def other_version(holder: str, version: str) -> str:
    """The message for a scheduler or worker, the `holder`, whose riskbatch is not the client's."""
    mend = "install the same riskbatch on the client, the scheduler and every worker, and restart them"
    return f"{holder} has riskbatch {version}, which is not the client's version; {mend}"


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        """Pickles a workload or schema as bytes that are made once, and all else as cloudpickle does."""
        # Declarations are the bulk of a task and the same in each, so both ends keep them.
        if isinstance(value, Workload | TableSchema):
            return _unpacked, (_packed(value),)
        return super().reducer_override(value)


_PACKED: dict[int, bytes] = {}
"""By the id of a live declaration, since hashing one would take as long as pickling it."""


def _packed(declaration: object) -> bytes:
    if id(declaration) not in _PACKED:
        _PACKED[id(declaration)] = zlib.compress(cloudpickle.dumps(declaration))
        weakref.finalize(declaration, _PACKED.pop, id(declaration), None)
    return _PACKED[id(declaration)]


@lru_cache(maxsize=64)
def _unpacked(packed: bytes) -> Any:
    return pickle.loads(zlib.decompress(packed))
