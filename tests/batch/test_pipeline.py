from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from riskbatch import InputError
from riskbatch.batch import pipeline
from riskbatch.batch.inputs import bundles, intake
from riskbatch.batch.plan import SHARD_ROWS, cut
from riskbatch.batch.runner import Runner
from riskbatch.job import problems
from riskbatch.tables.schema import Column
from tests.batch import toy
from tests.batch.toy import FAILS, WARNS, changed, items, run


def errors_of(*arguments, **options):
    with pytest.raises(InputError) as caught:
        run(*arguments, **options)
    return [str(problem) for problem in caught.value.problems]


def fees(books, amounts):
    return pa.table({"book_id": pa.array(books, pa.string()), "amount": amounts})


def test_results_are_conformed_and_sorted_by_group():
    results = run({"items": items(), "fees": fees([None, "b3", "b3"], [1, 2, 3])})
    totals = results["totals"].to_pydict()
    assert results.manifest["shards"] > 3
    assert list(totals) == ["scenario", "book_id", "total", "side", "processes"]
    assert totals["book_id"] == sorted(f"b{book}" for book in range(20))
    assert totals["total"] == [50_010 + 25 * int(book[1:]) for book in totals["book_id"]]
    assert totals["side"] == [6 if book == "b3" else 1 for book in totals["book_id"]]
    assert set(totals["scenario"]) == {"base"}


@pytest.mark.parametrize("stored", [False, True])
def test_scattered_rows_are_decoded_once_and_give_the_same_tables(tmp_path, monkeypatch, stored):
    table = items(60, 7)
    expected = run({"items": table})["totals"]
    for part, rows in enumerate(np.array_split(np.random.default_rng(1).permutation(len(table)), 9)):
        pq.write_table(table.take(rows), tmp_path / f"{part}.parquet")
    decoded, read = [], bundles.Reader.read
    monkeypatch.setattr(bundles.Reader, "read", lambda self, pieces: decoded.extend(pieces) or read(self, pieces))
    monkeypatch.setattr(intake, "PIECE_ROWS", 100)
    monkeypatch.setattr(intake, "HELD_ROWS", 0)
    monkeypatch.setattr(bundles, "_BATCH_ROWS", 8)
    assert run({"items": f"{tmp_path}/*.parquet"}, tmp_path / "out" if stored else None)["totals"].equals(expected)
    assert len(decoded) == 9


def test_checks_that_share_a_task_are_told_apart(monkeypatch):
    inputs = {"items": changed(items(), "amount", {3: -1.0, 41: -2.0, 42: 7.0, 77: 7.0, 99: -3.0})}
    alone = run(inputs, reject=True)
    monkeypatch.setattr(pipeline, "_CHECK_TASKS_WANTED", 1)
    shared = run(inputs, reject=True)
    assert shared.manifest["shards"] > 1 and len(shared["rejected"]) == 3
    assert dict(shared) == dict(alone) and shared.manifest["warnings"] == alone.manifest["warnings"]


def test_without_a_group_column_there_is_one_group():
    assert run({"items": items().drop_columns("book_id")})["totals"]["book_id"].to_pylist() == ["all"]


def test_shards_are_even_and_a_heavy_group_is_alone():
    sizes = np.diff(cut(np.full(2000, 0.001), np.full(2000, 125.0)))
    assert sizes.sum() == 2000 and sizes.min() > 0.9 * sizes.max()
    seconds = np.full(5000, 0.001)
    seconds[1234] = 60
    assert {1234, 1235} <= set(cut(seconds, np.ones(5000)))
    assert np.diff(cut(np.zeros(10_000), np.full(10_000, 125.0))).max() * 125 <= 1.25 * SHARD_ROWS


def test_errors_come_all_at_once_and_each_once():
    table = changed(items(), "amount", {3: -1.0, 97: float("nan")})
    table = changed(table, "book_id", {50: None})
    errors = errors_of({"items": table, "fees": fees([None, "b1", "b99"], ["-5", "x", "1"])})
    assert len(errors) == 6
    for expected in [
        "items (in memory), row 4, in 'b0', id 'i3', column amount, value -1.0: is out of range",
        "row 98, in 'b19', id 'i2', column amount, value nan",
        "row 51, id 'i0', column book_id: is empty",
        "fees (in memory), row 1, column amount, value -5.0",
        "row 2, in 'b1', column amount, value 'x': must be a number",
        "value 'b99': matches no row of items",
    ]:
        assert sum(expected in error for error in errors) == 1, expected


def test_a_broken_job_still_reports_its_files_and_rows():
    table = changed(items(), "amount", {3: -1.0})
    errors = errors_of({"items": table, "fees": "/no/such.csv"}, horizon={"yeras": 1}, market={"rate": 0.8})
    assert [sum(text in e for e in errors) for text in ("yeras", "too high", "does not exist", "row 4")] == [1] * 4
    assert errors_of({"items": items()}, market={"rate": 0.8}) == ["market.rate is too high"]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"items": items().drop_columns("amount")}, "column amount: the column is missing"),
        ({"items": items().slice(0, 0)}, "the table items has no rows"),
        ({"items": items(), "fees": pa.table({})}, "column amount: the column is missing"),
        ({"items": {"path": items(), "units": {"share": "bp"}}}, "column share: the job gives it a unit"),
        ({"fees": fees([None], [1])}, "inputs.fees is used only beside items or piles"),
        ({"items": items(), "piles": fees(["b1"], [1])}, "value 'b1': is also in items"),
    ],
)
@pytest.mark.parametrize("reject", [False, True])
def test_mistakes_in_a_whole_input_fail_with_one_message(inputs, message, reject):
    [error] = errors_of(inputs, reject=reject)
    assert message in error


def test_one_mistake_in_many_rows_does_not_hide_another(monkeypatch):
    table = changed(items(), "amount", dict.fromkeys(range(90), -1.0) | {99: None})
    assert "is missing" in errors_of({"items": table})[5]
    monkeypatch.setattr(problems, "ENOUGH_ERRORS", 20)
    errors = errors_of({"items": table})
    assert "checking stopped" in errors[0] and len(errors) < 50


def test_workloads_share_a_result_table_and_a_side_table():
    results = run({"items": items(2), "piles": fees(["a"], [5]), "fees": fees(["a", "b0"], [1, 2])})
    assert results["totals"].select(["book_id", "side"]).to_pydict() == {
        "book_id": ["b0", "b1", "a"],
        "side": [2, 0, 1],
    }


@pytest.mark.parametrize("stored", [False, True])
def test_a_rejected_group_leaves_every_table(tmp_path, stored):
    table = changed(items(), "amount", {3: -1.0, 12: FAILS})
    notes = fees(["b0", "b2", "b4", "b5"], [1, 1, 1, FAILS])
    inputs = {"items": table, "notes": notes, "fees": fees(["b1", "b99", "b4"], ["x", "1", "1"])}
    results = run(inputs, tmp_path if stored else None, reject=True)
    assert set(results["totals"]["book_id"].to_pylist()) == {f"b{book}" for book in (3, 4, *range(6, 20))}
    assert results["note_totals"].select(["book_id", "side"]).to_pylist() == [{"book_id": "b4", "side": 50_110}]
    assert sorted(results["rejected"]["group"].to_pylist()) == ["b0", "b1", "b2", "b5", "b99"]
    assert results.manifest["groups"]["items"] == {"total": 20, "rejected": 4}
    if stored:
        assert pq.read_table(tmp_path / "totals").equals(results["totals"])


def test_errors_of_no_group_fail_even_when_rejecting():
    assert len(errors_of({"items": items(), "fees": fees([None], [-1])}, reject=True)) == 1
    assert len(errors_of({"items": changed(items(), "book_id", {1: None})}, reject=True)) == 1


def test_a_bad_cell_in_a_table_that_every_group_reads_fails_even_when_rejecting():
    limits = replace(toy.FEES, group_column="desk", columns=(Column("desk", "", kind="text"), toy.ITEMS.columns[-1]))
    runner = Runner([replace(toy.WORKLOADS[0], side_tables=(limits,))])
    inputs = {"items": items(), "fees": pa.table({"desk": ["b1"], "share": ["half"]})}
    with pytest.raises(InputError, match="must be a number"):
        runner.check(runner.load({"inputs": inputs, "output": {"on_error": "reject"}}))


def test_everything_may_be_rejected(tmp_path):
    results = run({"items": changed(items(1), "amount", {0: -1.0})}, tmp_path, reject=True)
    assert list(results) == ["rejected"]


def test_a_failure_in_computing_fails_the_run():
    assert "did not converge" in errors_of({"items": changed(items(), "amount", {12: FAILS})})[0]


def test_warnings_are_counted_and_bounded():
    table = changed(items(), "amount", dict.fromkeys(range(80), WARNS)).append_column("shares", pa.nulls(100))
    misspelt, lucky = run({"items": table, "fees": fees([None], [WARNS])}).manifest["warnings"]
    assert (misspelt["category"], misspelt["count"]) == ("input", 1)
    assert (lucky["category"], lucky["count"], len(lucky["examples"])) == ("accuracy", 81, 5)
