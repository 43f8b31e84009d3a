"""Wrong estimates are harmless: the cut follows the real time, and no table depends on it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from riskbatch.batch import pipeline, stopwatch, tasks
from riskbatch.batch.inputs import intake
from riskbatch.batch.plan import PlannedShard, whole_portions
from riskbatch.batch.runner import Runner
from riskbatch.batch.schedule import Schedule
from riskbatch.job.workload import ShardResult
from tests.batch import toy
from tests.batch.test_resuming import interrupted
from tests.batch.toy import FAILS, WARNS_TWICE, changed, items


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(stopwatch, "monotonic", lambda: clock.now)
    return clock


def played(clock, estimates, costs, threads, set_up=0.02):
    """The time that the workers would take, and each task's, with a clock that only the groups move."""
    shard = PlannedShard(toy.WORKLOADS[0], {}, pa.array(map(str, range(len(costs)))), estimates)
    schedule, running, lengths, covered, now = Schedule(whole_portions([shard], 1)), [], [], [], 0.0
    while schedule or running:
        while schedule and len(running) < threads:
            portion, allowed = schedule.take(threads)
            clock.now, done = now, 0
            watch = stopwatch.Stopwatch(allowed)
            clock.now += set_up
            while done < len(portion) and not watch.stops_before("any"):
                clock.now += costs[portion.start + done]
                done += 1
            running.append((clock.now, portion.position, portion, done, watch.timing()))
            lengths.append(clock.now - now)
        running.sort()
        now, _, portion, done, timing = running.pop(0)
        finished = schedule.finish(portion, done, timing, threads)
        covered += range(finished.start, finished.stop)
    assert sorted(covered) == list(range(len(costs)))
    return now, lengths


@pytest.mark.parametrize("threads", [2, 16])
@pytest.mark.parametrize("error", [1e-3, 0.05, 1, 100])
@pytest.mark.parametrize("is_skewed", [False, True])
def test_every_worker_is_busy_whatever_the_estimate(clock, threads, error, is_skewed):
    costs = np.random.default_rng(0).lognormal(-3, 0.5, 2000 * threads // 2)
    costs[-len(costs) // 10 :] *= 10 if is_skewed else 1
    took, lengths = played(clock, np.full(len(costs), 0.05 * error), costs, threads)
    assert took < 1.2 * costs.sum() / threads and max(lengths) < 8.1 + costs.max()


def test_a_slow_set_up_is_not_repeated_for_each_group(clock):
    took, _ = played(clock, np.full(1000, 1e-4), np.full(1000, 0.2), threads=1, set_up=10)
    assert took < 1.5 * 200


def test_the_heaviest_group_is_begun_early_and_alone(clock):
    costs = np.full(1000, 0.02)
    costs[50] = 20
    took, lengths = played(clock, costs, costs, threads=2)
    assert took < 22 and max(lengths) == pytest.approx(20.02)


@pytest.fixture
def slow_books(clock, monkeypatch):
    """Each book takes three seconds, against an estimate of none."""

    def slowed(workload):
        def compute(shard):
            books, whole = shard.tables[workload.table.name].codes("book_id")[1], workload.compute(shard)
            done = 0
            while done < len(books) and not shard.stops_before(books[done]):
                clock.now, done = clock.now + 3, done + 1
            return replace(whole, tables={name: table[:done] for name, table in whole.tables.items()})

        return replace(workload, compute=compute, seconds=lambda settings, rows: 0 * rows)

    return lambda: monkeypatch.setattr(toy, "WORKLOADS", list(map(slowed, toy.WORKLOADS)))


@pytest.mark.parametrize("stored", [False, True])
def test_tables_rejections_and_warnings_do_not_depend_on_the_cut(tmp_path, monkeypatch, slow_books, stored):
    table = changed(items(), "amount", {3: -1.0, 31: WARNS_TWICE, 41: FAILS, 77: WARNS_TWICE})
    (tmp_path / "items").mkdir()
    for part, rows in enumerate(np.array_split(np.random.default_rng(1).permutation(len(table)), 4)):
        pq.write_table(table.take(rows), tmp_path / f"items/{part}.parquet")
    monkeypatch.setattr(intake, "PIECE_ROWS", 30)
    fees = pa.table({"book_id": [None, "b3", "b35", "b4", "b9"], "amount": [1, 2, 3, 4, 5]})
    notes = pa.table({"book_id": ["b12", "b5"], "amount": [FAILS, 1]})
    inputs = {"items": str(tmp_path / "items"), "fees": fees, "notes": notes}
    expected = toy.run(inputs, reject=True)
    slow_books()
    results = toy.run(inputs, tmp_path / "out" if stored else None, reject=True)
    assert results.manifest["shards"] >= 7 and dict(results) == dict(expected)
    assert results.manifest["warnings"] == expected.manifest["warnings"] != []
    assert not stored or pq.read_table(tmp_path / "out/totals").equals(expected["totals"])


def test_what_a_long_shard_has_done_survives_an_interruption(tmp_path, slow_books, clock):
    expected = dict(toy.run({"items": items()}))
    slow_books()
    interrupted({"items": items()}, tmp_path, after=3)
    results = toy.run({"items": items()}, tmp_path)
    assert results.manifest["resumed_shards"] == 3 and dict(results) == expected
    assert clock.now == 20 * 3


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_task_that_runs_twice_and_stops_elsewhere_doubles_no_row(tmp_path, slow_books, monkeypatch, is_resumed):
    def twice(spec, warned, allowed, *rest):
        receipt = compute(spec, warned, allowed, *rest)
        compute(spec, warned, 2 * allowed, *rest)
        return receipt

    expected, compute = dict(toy.run({"items": items()})), tasks.compute_shard
    slow_books()
    monkeypatch.setattr(pipeline, "compute_shard", twice)
    if is_resumed:
        with monkeypatch.context() as patch:
            patch.setattr(tasks, "compute_shard", twice)
            interrupted({"items": items()}, tmp_path, after=4)
    assert dict(toy.run({"items": items()}, tmp_path)) == expected
    assert pq.read_table(tmp_path / "totals").equals(expected["totals"])


@pytest.mark.parametrize(("seconds", "count"), [(1e-3, 1), (np.nan, 1), (-1.0, 1), (2.0, 10), (60.0, 20)])
def test_the_estimate_of_the_check_decides_the_cut(seconds, count):
    def check(shard):
        return ShardResult(seconds=np.full(20, seconds))

    runner = Runner([replace(toy.WORKLOADS[0], check=check, seconds=lambda settings, rows: 0 * rows)])
    job = runner.load({"inputs": {"items": items()}})
    assert runner.check(job)[0]["shards"] == runner.run(job, None).manifest["shards"] == count
