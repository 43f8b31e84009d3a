"""The scheduler and the workers of a local cluster, a process each: their settings and whom they admit."""

import asyncio
import logging
from multiprocessing.connection import Connection
from typing import Any

import dask
from distributed import Scheduler, Security, Worker

from riskbatch.batch.cluster.processes import ClusterAccess

_LOOPBACK = "127.0.0.1"
_SETTINGS = {
    # A machine's TLS settings are for its shared cluster.
    "distributed.comm.require-encryption": False,
    "distributed.comm.default-scheme": "tcp",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's logs for its developers keep the last thousand tasks alive, with any table that they carry.
    "distributed.admin.low-level-log-length": 10,
    "distributed.worker.profile.enabled": False,
    # Dask's watch on itself would take a twentieth of a core from the workers.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def cluster_security() -> Security:
    """The credentials that the scheduler, the workers and the client share: none, whatever Dask's settings say."""
    files = [f"tls_{role}_{part}" for role in ("client", "scheduler", "worker") for part in ("cert", "key")]
    return Security(require_encryption=False, tls_ca_file=None, **dict.fromkeys(files))


def run_scheduler(security: Security, scratch: str, ready: Connection) -> None:
    """Serves until it is closed, and sends its address to `ready` once it listens."""
    # Without a dashboard the scheduler would still take port 8787 for its HTTP routes.
    options = {"port": 0, "dashboard_address": f"{_LOOPBACK}:0", "security": security}
    asyncio.run(_serve(Scheduler, options, scratch, ready))


def run_worker(access: ClusterAccess, scratch: str, ready: Connection) -> None:
    """Computes tasks on one thread until it is closed, and sends its address to `ready` once it has joined."""
    # No memory limit: one large portfolio may need more than an equal share of the machine.
    options = {"scheduler_ip": access.address, "nthreads": 1, "memory_limit": 0, "security": access.security}
    asyncio.run(_serve(Worker, options, scratch, ready))


async def _serve(kind: type[Scheduler | Worker], options: dict[str, Any], scratch: str, ready: Connection) -> None:
    dask.config.set(_SETTINGS | {"temporary-directory": scratch})
    # Where processes are spawned, or Dask's settings name handlers, its log would still reach stderr.
    for handler in logging.getLogger("distributed").handlers:
        handler.setLevel(logging.CRITICAL)
    async with kind(host=_LOOPBACK, dashboard=False, **options) as server:
        ready.send(server.address)
        await server.finished()
