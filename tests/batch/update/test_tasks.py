"""Updates over several tasks, on the toy workloads: their problems, their cuts, and a kill."""

import itertools

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import riskbatch
from riskbatch.batch import stopwatch
from riskbatch.batch.cluster.executor import Progress
from riskbatch.batch.cluster.launch import ClusterOptions
from riskbatch.batch.runner import Runner
from riskbatch.batch.update import splicing
from tests.batch import toy
from tests.batch.processes import Gate, toy_run
from tests.batch.update.folders import Desk, ordinary_rows


def updated(inputs, out):
    """The counts of the update, once it is seen to equal a fresh run."""
    runner = Runner(toy.WORKLOADS, ClusterOptions())
    job = runner.load({"inputs": inputs, "output": {"on_error": "reject"}})
    results, fresh = runner.run(job, str(out), update=True), runner.run(job, None)
    assert dict(results) == dict(fresh)
    assert results.manifest["warnings"] == fresh.manifest["warnings"]
    return results.manifest["update"]["computed"], results.manifest["update"]["kept"]


@pytest.mark.parametrize("copied_bytes", [0, 10**9])
def test_shards_may_shift(tmp_path, monkeypatch, copied_bytes):
    monkeypatch.setattr(splicing, "_COPIED_BYTES", copied_bytes)
    assert updated({"items": toy.items(20)}, tmp_path) == (20, 0)
    assert updated({"items": toy.items(31)}, tmp_path) == (11, 20)
    assert updated({"items": toy.changed(toy.items(31), "amount", {70: 1.0})[35:]}, tmp_path) == (1, 23)


def test_on_an_object_store(bucket):
    assert updated({"items": toy.items(4)}, f"{bucket}/out") == (4, 0)
    assert updated({"items": toy.items(5)}, f"{bucket}/out") == (1, 4)


def test_a_group_that_fails_while_computing_leaves_the_other_workload_too(tmp_path):
    notes = toy.items().drop_columns("item_id")
    assert updated({"items": toy.items(), "notes": notes}, tmp_path) == (40, 0)
    assert updated({"items": toy.items(), "notes": toy.changed(notes, "amount", {7: toy.FAILS})}, tmp_path) == (0, 38)
    assert updated({"items": toy.items(), "notes": notes}, tmp_path) == (2, 38)


def test_a_warning_follows_its_row(tmp_path, monkeypatch):
    # Only computing gives this one.
    monkeypatch.setattr(
        toy, "WORKLOADS", [toy.Workload(**vars(toy.WORKLOADS[0]) | {"check": lambda _: toy.ShardResult()})]
    )
    table = toy.changed(toy.items(), "amount", {50: toy.WARNS_TWICE})
    assert updated({"items": table}, tmp_path) == (20, 0)
    assert updated({"items": toy.changed(table, "amount", {0: 1.0})}, tmp_path) == (1, 19)
    assert updated({"items": pa.concat_tables([table[5:], table[:5]])}, tmp_path) == (2, 18)
    assert "row 46" in riskbatch.load(tmp_path).manifest["warnings"][0]["examples"][0]


def test_a_task_that_runs_long_hands_back_kept_groups_too(tmp_path, monkeypatch):
    desk = Desk(tmp_path, {"obligors": ordinary_rows("abcdefgh")}, {"dependence": {"copula": "independent"}})
    assert desk.update() == (8, 0)
    monkeypatch.setattr(stopwatch, "monotonic", (100.0**tick for tick in itertools.count()).__next__)
    for row in (6, 24, 30):
        desk.tables["obligors"][row]["pd"] *= 2
    assert desk.update() == (3, 5)
    assert riskbatch.load(desk.out).manifest["shards"] > 1


def test_a_killed_update_leaves_the_old_results_and_is_resumed_on_workers(tmp_path):
    gate, out = Gate(tmp_path), tmp_path / "results"
    pq.write_table(toy.items(), tmp_path / "items.parquet")
    before = dict(toy.run({"items": str(tmp_path / "items.parquet")}, out))
    pq.write_table(gate.table, tmp_path / "items.parquet")
    with toy_run(tmp_path, "--update", "--workers", "0"):
        gate.waiting_process()
    assert dict(riskbatch.load(out)) == before
    gate.open()
    with toy_run(tmp_path, "--update", "--workers", "2") as process:
        assert process.wait(120) == 0, process.log.read_text()
    results = riskbatch.load(out)
    assert dict(results) == dict(toy.run({"items": gate.table}))
    assert results.manifest["update"] == {"computed": 1, "kept": 19} and results.manifest["resumed_shards"]


def test_ids_that_are_stored_without_a_dictionary_are_kept_too(tmp_path):
    terms = {"contract": "call", "model": "black_scholes", "spot": 100, "strike": 90, "volatility": 0.2, "maturity": 1}
    desk = Desk(tmp_path, {"contracts": [terms | {"contract_id": f"c{number}"} for number in range(600)]}, {})
    assert desk.update() == (600, 0)
    desk.tables["contracts"][77]["strike"] = 95
    assert desk.update() == (1, 599)


def test_an_update_says_so_if_it_finds_no_results(tmp_path):
    progress, told = Progress(), []
    progress.tell = lambda event, message: told.append(message)
    runner = Runner(toy.WORKLOADS, progress=progress)
    runner.run(runner.load({"inputs": {"items": toy.items(2)}}), str(tmp_path), update=True)
    assert told == [f"Everything is computed, as {tmp_path} has no results to update."]
