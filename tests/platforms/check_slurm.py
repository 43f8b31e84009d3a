"""deploy/slurm.sh under a real Slurm, on a node whose name in Slurm is not its host's."""

import http.client
import os

import psutil
import pytest

import riskbatch
from tests.batch.processes import ROOT, until

CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SlurmdParameters=config_overrides
NodeName=node1 NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=all Nodes=node1 Default=YES State=UP
"""


@pytest.fixture(scope="module")
def slurm(daemons):
    folder = daemons.folder
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    for name in ("state", "spool"):
        (folder / name).mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        daemons.start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        until((folder / "munge.socket").exists)
        daemons.start("slurmctld", "-D")
        daemons.start("slurmd", "-D", "-N", "node1")
        until(lambda: daemons.ask("sinfo", "--noheader", "--format=%t") == "idle")
        yield daemons


def submit(slurm, folder, *arguments):
    options = ("--parsable", "--ntasks=2", f"--chdir={folder}", f"--output={folder}/log")
    return slurm.ask("sbatch", *options, ROOT / "deploy/slurm.sh", *arguments)


def status(slurm, number, seconds=600):
    def record():
        fields = dict(field.partition("=")[::2] for field in slurm.ask("scontrol", "show", "job", number).split())
        return fields["JobState"] in ("COMPLETED", "FAILED") and fields

    return int(until(record, seconds, pause=1)["ExitCode"].partition(":")[0])


def page_statuses():
    """What each HTTP port of the job's Dask processes answers."""
    dask = [process for process in psutil.process_iter(["name"]) if process.info["name"].startswith(("dask", "python"))]
    ports = [link.laddr.port for process in dask for link in process.net_connections() if link.status == "LISTEN"]
    for port in ports:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        try:
            connection.request("GET", "/health")
            yield connection.getresponse().status
        except (OSError, http.client.HTTPException):
            continue  # it speaks TLS
        finally:
            connection.close()


def test_a_requeued_job_resumes_keeps_its_log_and_serves_no_pages(slurm, job, tmp_path):
    number = submit(slurm, tmp_path, job.file, "--out", out := tmp_path / "results")
    until(lambda: any(out.glob(".scratch-*")), 300)
    assert set(page_statuses()) == {404}
    until(lambda: any(out.glob(".staging-*/.receipts/*")), 300)
    slurm.ask("scontrol", "requeue", number)
    assert status(slurm, number) == 0, (tmp_path / "log").read_text()
    results = riskbatch.load(out)
    assert dict(results) == job.tables and 0 < results.manifest["resumed_shards"] < results.manifest["shards"]
    assert (tmp_path / "log").read_text().count("Computing ...") == 2


def test_a_scheduler_that_cannot_start_is_no_bad_input(slurm, job, tmp_path, monkeypatch):
    (tmp_path / "dask").write_text("#!/bin/sh\nexit 2\n")
    (tmp_path / "dask").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert status(slurm, submit(slurm, tmp_path, job.file), seconds=90) == 1
    assert "the Dask scheduler did not start" in (tmp_path / "log").read_text()
    assert not any(tmp_path.glob(".riskbatch-*"))


def test_bad_input_keeps_its_status(slurm, tmp_path):
    assert status(slurm, submit(slurm, tmp_path, "absent.toml")) == 2
