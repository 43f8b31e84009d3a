"""The command, killed and crossed in various ways."""

import os
import signal

import psutil
import pytest

import riskbatch
from riskbatch import InputError
from riskbatch.storage.locks import claim
from tests.batch.processes import Gate, have_ended, logged, toy_run, until
from tests.batch.toy import items, run


def receipts(folder):
    return list(folder.glob("results/.staging-*/.receipts/*.json"))


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
def test_a_stopped_command_leaves_no_process_and_is_resumed(tmp_path, stop, status):
    gate, out = Gate(tmp_path), tmp_path / "results"
    earlier = dict(run({"items": items(2)}, out))
    with toy_run(tmp_path, "--workers", 2, "--overwrite") as first:
        gate.waiting_process()
        until(lambda: len(receipts(tmp_path)) >= 2)
        with pytest.raises(InputError, match="another run is writing here"):
            run({"items": items()}, out, overwrite=True)
        assert len(run({"items": items()}, tmp_path / "elsewhere")["totals"]) == 20
        family = psutil.Process(first.pid).children(recursive=True)
        first.send_signal(stop)
        assert first.wait(60) == status and len(family) >= 2
        until(lambda: have_ended(family), 60)
    assert dict(riskbatch.load(out)) == earlier
    finished = len(receipts(tmp_path))
    gate.open()
    with toy_run(tmp_path, "--workers", 0, "--overwrite") as second:
        assert second.wait(120) == 0
    results = riskbatch.load(out)
    assert dict(results) == dict(run({"items": gate.table}))
    assert 2 <= finished == results.manifest["resumed_shards"] < results.manifest["shards"]
    assert [line["event"] for line in logged(second)][-2:] == ["resumed", "finished"]
    assert sorted(path.name for path in out.iterdir()) == ["manifest.json", "rejected", "totals"]


def test_a_busy_folder_has_a_status_of_its_own(tmp_path):
    Gate(tmp_path)
    (tmp_path / "results").mkdir()
    with claim(str(tmp_path / "results"), "0" * 32, print), toy_run(tmp_path, "--workers", 0) as command:
        assert command.wait(120) == 75
    assert "another run is writing here" in logged(command)[-1]["message"]


def test_a_killed_worker_changes_nothing(tmp_path):
    gate = Gate(tmp_path)
    with toy_run(tmp_path, "--workers", 2) as command:
        os.kill(gate.waiting_process(), signal.SIGKILL)
        gate.open()
        assert command.wait(120) == 0
    assert dict(riskbatch.load(tmp_path / "results")) == dict(run({"items": gate.table}))
    assert logged(command)[-1]["event"] == "finished"
