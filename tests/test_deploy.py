"""What can be told of deploy/ without its platforms. `make test-platforms` runs the Slurm script."""

import re

import yaml

from riskbatch.cli.main import BAD_INPUT, BUSY, FAILED, REJECTED
from tests.batch.processes import ROOT

DEPLOY = ROOT / "deploy"


def test_systemd_comes_to_rest_on_the_day_that_it_began():
    unit = dict(re.findall(r"^(\w+)=(.*)$", (DEPLOY / "riskbatch.service").read_text(), re.MULTILINE))
    hours = int(re.match(r"/usr/bin/timeout .* (\d+)h ", unit["ExecStart"])[1])
    final = set(map(int, unit["RestartPreventExitStatus"].split()))
    assert "RuntimeMaxSec" not in unit and {BAD_INPUT, REJECTED, 124} <= final and not {FAILED, BUSY} & final
    attempts = int(unit["StartLimitBurst"]) * (hours + int(unit["RestartSec"]) / 3600)
    first_hour = int(re.search(r"OnCalendar=\S+ (\d+):", (DEPLOY / "riskbatch.timer").read_text())[1])
    assert attempts < int(unit["StartLimitIntervalSec"].removesuffix("h")) < 24 - first_hour


def test_kubernetes_retries_a_busy_folder_and_not_bad_input():
    job = next(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))["spec"]["jobTemplate"]["spec"]
    rules = job["podFailurePolicy"]["rules"]
    actions = {code: rule["action"] for rule in rules for code in rule.get("onExitCodes", {}).get("values", ())}
    assert actions == {BAD_INPUT: "FailJob", REJECTED: "FailJob", BUSY: "Ignore"} and job["activeDeadlineSeconds"]


def test_the_slurm_script_has_the_settings_of_dask_yaml():
    script = re.search(r"<<END\n(.*?)^END", (DEPLOY / "slurm.sh").read_text(), re.DOTALL | re.MULTILINE)[1]
    own, shared = (yaml.safe_load(text)["distributed"] for text in (script, (DEPLOY / "dask.yaml").read_text()))
    assert own["comm"].pop("tls").keys() == shared["comm"].pop("tls").keys() and own == shared
    assert shared["worker"]["memory"]["pause"] is False


def test_the_manuals_worker_command_gives_each_process_one_thread():
    """With `--nworkers auto`, Dask overrides `--nthreads`."""
    [command] = re.findall(r"^dask worker .*", (ROOT / "docs/guide/operations.md").read_text(), re.MULTILINE)
    assert "--nworkers -1 --nthreads 1" in command
