"""Handing one call to Dask."""

from __future__ import annotations

import contextlib
import threading
import uuid
import warnings
from collections.abc import Iterator
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed import Client, Future

from riskbatch.batch.cluster.pickling import PickledCall

_FILTERS_LOCK = threading.Lock()


def submit(client: Client, name: str, call: PickledCall, *needs: Future[Any], **options: Any) -> Future[Any]:
    """The future of the call's result on the values of its `needs`. `options` are those of `Client.submit`."""
    key = f"{name}-{uuid.uuid4().hex}"
    with _large_tasks_allowed() if call.size > _large_task_bytes() / 2 else contextlib.nullcontext():
        return client.submit(call, *needs, key=key, **options)


def _large_task_bytes() -> int:
    return parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold"))


@contextlib.contextmanager
def _large_tasks_allowed() -> Iterator[None]:
    """Tables in memory have no other way to the workers; scattered data would not survive a worker's death."""
    # The filters are the whole process's, and blocks that overlap would restore each other's.
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
