"""The scheduler and the workers of a local cluster, a process each: their settings and whom they admit."""

import asyncio
import logging
import os
from multiprocessing.connection import Connection
from typing import Any

import dask
from distributed import Scheduler, Worker

from riskbatch.batch.cluster.processes import ClusterAccess

_LOOPBACK = "127.0.0.1"
_SETTINGS = {
    "distributed.comm.require-encryption": True,
    "distributed.comm.default-scheme": "tls",
    "distributed.worker.http.routes": [],
    # Dask's logs for its developers keep the last thousand tasks alive, with any table that they carry.
    "distributed.admin.low-level-log-length": 10,
    "distributed.worker.profile.enabled": False,
    # Dask's watch on itself would take a twentieth of a core from the workers.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
_STATUS_PAGES = [f"distributed.http.{name}" for name in ("health", "scheduler.json", "scheduler.prometheus")]


def run_scheduler(status_port: int | None, scratch: str, ready: Connection) -> None:
    """Serves until it is closed, and sends its `ClusterAccess` to `ready` once it listens."""
    # Imported here, as no other process needs the library of certificates.
    from riskbatch.batch.cluster.certificate import new_security

    security = new_security(scratch)
    # Tornado would load all the system's authorities, which takes as long as the rest of the start, and use none.
    os.environ["SSL_CERT_FILE"] = security.get_tls_config_for_role("scheduler")["ca_file"]
    # Without a dashboard the scheduler would still take port 8787 for its HTTP routes.
    options = {"port": 0, "dashboard_address": f"{_LOOPBACK}:{status_port or 0}", "security": security}
    asyncio.run(_serve(Scheduler, options, scratch, ready, _STATUS_PAGES if status_port else []))


def run_worker(access: ClusterAccess, scratch: str, ready: Connection) -> None:
    """Computes tasks on one thread until it is closed, and sends to `ready` once it has joined."""
    # No memory limit: one large portfolio may need more than an equal share of the machine.
    options = {"scheduler_ip": access.address, "nthreads": 1, "memory_limit": 0, "security": access.security}
    asyncio.run(_serve(Worker, options, scratch, ready, []))


async def _serve(
    kind: type[Scheduler | Worker], options: dict[str, Any], scratch: str, ready: Connection, pages: list[str]
) -> None:
    dask.config.set(_SETTINGS | {"temporary-directory": scratch, "distributed.scheduler.http.routes": pages})
    # Where processes are spawned, or Dask's settings name handlers, its log would still reach stderr.
    for handler in logging.getLogger("distributed").handlers:
        handler.setLevel(logging.CRITICAL)
    async with kind(host=_LOOPBACK, protocol="tls", dashboard=False, **options) as server:
        # Dask always opens an HTTP port, which asks for no certificate.
        if not pages:
            server.http_server.stop()
        ready.send(ClusterAccess(server.address, options["security"]))
        await server.finished()
