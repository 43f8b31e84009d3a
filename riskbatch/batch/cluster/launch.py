"""Choosing, starting and stopping the place where a run computes. Dask is imported only if it is used."""

import contextlib
import logging
import os
import ssl
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

from riskbatch.batch.cluster.executor import Executor, InProcess
from riskbatch.batch.cluster.processes import ONE_THREAD, WAIT_SECONDS, environment, lasting_imports, main_script_hidden
from riskbatch.errors import InputError
from riskbatch.storage.files import without_secrets


@dataclass(frozen=True)
class Venue:
    """At most one of the first three is given; with none, a run computes in the calling process."""

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    forks: bool = False
    """Whether local workers come from `start_fork_server`."""
    wait: float = WAIT_SECONDS
    """For the scheduler to answer, and for a cluster without workers to get one."""

    def __post_init__(self) -> None:
        if len(given := [name for name in ("workers", "scheduler", "client") if getattr(self, name) is not None]) > 1:
            raise InputError(f"give either {given[0]} or {given[1]}, not both")
        if self.workers is not None and not (hasattr(self.workers, "__index__") and self.workers >= 0):
            raise InputError(f"workers must be a whole number from 0, not {self.workers!r}")
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise InputError(f"client must be a dask.distributed Client, not a {type(self.client).__name__}")

    @property
    def is_this_machine(self) -> bool:
        return self.scheduler is None and self.client is None


def core_count() -> int:
    """The cores that this process may use, within any container's quota."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


@contextlib.contextmanager
def executor_at(venue: Venue) -> Iterator[Executor]:
    if venue.is_this_machine and not venue.workers:
        # Threads in BLAS change the last digits, and a worker has one.
        with _thread_pools(len(sys.modules)).limit(limits=1):
            yield InProcess()
        return
    with contextlib.ExitStack() as stack:
        if venue.workers:
            client = stack.enter_context(_local_client(int(venue.workers), forks=venue.forks))
        else:
            client = venue.client or stack.enter_context(_connect(str(venue.scheduler), venue.wait))
        from riskbatch.batch.cluster.dask import OnCluster

        yield stack.enter_context(OnCluster(client, venue.wait, ends_with_run=bool(venue.workers)))


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """The search takes milliseconds, and is made again only when a new module may have brought a library."""
    return ThreadpoolController()


def _connect(address: str, wait: float) -> Any:
    from distributed import Client

    shown = without_secrets(address)
    try:
        return Client(address, timeout=wait, set_as_default=False)
    except (OSError, TypeError, RuntimeError, AssertionError) as error:
        if address.startswith("tls://") and _is_tls_failure(error):
            mend = "give Dask's distributed.comm.tls settings the CA file and this client's certificate and key"
            raise ConnectionError(f"no TLS session with the scheduler at {shown} ({error}); {mend}") from error
        if isinstance(error, RuntimeError):
            raise ConnectionError(f"the scheduler at {shown} cannot be used: {error}") from error
        mend = "check the address, that `dask scheduler` runs there, and whether it expects tls:// and a certificate"
        raise ConnectionError(f"no Dask scheduler answered at {shown} within {wait:g} s; {mend}") from error
    except ValueError as error:
        raise InputError(f"{shown} is not a scheduler's address; write tcp://HOST:PORT or tls://HOST:PORT") from error


def _is_tls_failure(error: Exception) -> bool:
    """Dask raises TypeError when it has no certificates at all."""
    return isinstance(error, TypeError | ssl.SSLError | FileNotFoundError) or "TLS" in str(error)


@contextlib.contextmanager
def _local_client(workers: int, *, forks: bool = False) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="riskbatch-", ignore_cleanup_errors=True))
        stack.enter_context(main_script_hidden())
        # Dask would set these in the calling process, and leave them there.
        stack.enter_context(environment(ONE_THREAD | {"PYTHONHASHSEED": "1", "__DASK_PARENT_PID": str(os.getpid())}))
        # Starting a cluster imports more.
        with lasting_imports() if forks else contextlib.nullcontext():
            import dask
            from distributed import Client

            stack.enter_context(dask.config.set(_local_settings(scratch, "forkserver" if forks else "spawn")))
            cluster = stack.enter_context(_local_cluster(workers))
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _local_cluster(workers: int) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        # Without a dashboard the scheduler would still take port 8787 for its HTTP routes.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        # One large portfolio may need more than an equal share of the machine.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


def _local_settings(scratch: str, start_method: str) -> dict[str, Any]:
    return {
        "temporary-directory": scratch,
        # A machine's TLS settings are for its shared cluster.
        "distributed.comm.require-encryption": False,
        "distributed.comm.default-scheme": "tcp",
        "distributed.worker.multiprocessing-method": start_method,
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        # Dask's logs for its developers keep the last thousand tasks alive, with any table that they carry.
        "distributed.admin.low-level-log-length": 10,
        "distributed.worker.profile.enabled": False,
        # Dask's watch on itself would take a twentieth of a core from the workers.
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.admin.system-monitor.gil.enabled": False,
        # Dask's default makes the allocator return each freed array to the system, which slows NumPy down.
        "distributed.nanny.pre-spawn-environ": ONE_THREAD,
    }
