"""Choosing, starting and stopping the place where a run computes. Dask is imported only if it is used."""

import contextlib
import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from riskbatch.batch.cluster.blas import one_blas_thread
from riskbatch.batch.cluster.executor import Executor, InProcess
from riskbatch.batch.cluster.processes import WAIT_SECONDS, ClusterProcess
from riskbatch.errors import InputError
from riskbatch.storage.files import without_secrets


@dataclass(frozen=True)
class ClusterOptions:
    """Where a run computes: on local `workers`, at a `scheduler`'s address, or through a Dask `client`.

    At most one of the three is given; with none, a run computes in the calling process.
    """

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    process: ClusterProcess | None = None
    """One that was started ahead for the `workers`, to save time. It serves one run."""
    wait: float = WAIT_SECONDS
    """For the scheduler to answer, and for a cluster without workers to get one."""
    status_port: int | None = None
    """Where on loopback the scheduler of local workers serves its status pages. Without one it serves none."""

    def __post_init__(self) -> None:
        if len(given := [name for name in ("workers", "scheduler", "client") if getattr(self, name) is not None]) > 1:
            raise InputError(f"give either {given[0]} or {given[1]}, not both")
        if self.workers is not None and not (hasattr(self.workers, "__index__") and self.workers >= 0):
            raise InputError(f"workers must be a whole number from 0, not {self.workers!r}")
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise InputError(f"client must be a dask.distributed Client, not a {type(self.client).__name__}")
        if self.status_port and not self.workers:
            raise InputError("--status-port is for a local cluster; leave it out with --scheduler or --workers 0")

    @property
    def is_this_machine(self) -> bool:
        """Whether every task runs here, and so sees this machine's files."""
        return self.scheduler is None and self.client is None


def core_count() -> int:
    """The number of cores that this process may use, within any container's quota."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


@contextlib.contextmanager
def open_executor(options: ClusterOptions) -> Iterator[Executor]:
    """The executor that the options ask for. A cluster or connection that it opens ends with the block."""
    if options.is_this_machine and not options.workers:
        with one_blas_thread():
            yield InProcess()
        return
    with contextlib.ExitStack() as stack:
        if options.workers:
            client = stack.enter_context(local_client(int(options.workers), options.process, options.status_port))
        else:
            client = options.client or stack.enter_context(_connect(str(options.scheduler), options.wait))
        from riskbatch.batch.cluster.dask import OnCluster

        yield stack.enter_context(OnCluster(client, options.wait, ends_with_run=bool(options.workers)))


@contextlib.contextmanager
def local_client(workers: int, process: ClusterProcess | None = None, status_port: int | None = None) -> Iterator[Any]:
    """A Dask client of a new cluster on this machine, which ends with the block."""
    if status_port:
        # Dask would take another port in silence.
        socket.create_server(("127.0.0.1", status_port)).close()
    with process or ClusterProcess() as child:
        child.start(workers, status_port)
        # Only now, as the cluster starts meanwhile.
        from distributed import Client

        access = child.access()
        with Client(access.address, security=access.security, set_as_default=False) as client:
            yield client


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
