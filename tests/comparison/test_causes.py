"""A change of one kind has that one cause, and mixed changes are split as separate runs would split them."""

import json
import shutil
from itertools import pairwise

import pytest

import riskbatch
from riskbatch.comparison.causes import cause_of_column, cause_of_table
from riskbatch.portfolio import computing
from riskbatch.storage.stored_run import matching
from riskbatch.tables.schema import Column, TableSchema
from tests.batch.update.folders import Desk, ordinary_rows, write_rows
from tests.comparison.books import dated_desk, explained, next_day
from tests.insurance.running import as_table

NORTH, BOTH = ["north"], ["north", "south"]
ENTRANT = {"portfolio_id": "north", "obligor_id": "new", "loan_id": "x", "exposure": 5000.5, "lgd": 0.4}


def cells(table, row, **values):
    return lambda desk: desk.tables[table][row].update(values)


def keys(section, **values):
    return lambda desk: desk.job.setdefault(section, {}).update(values)


def add_stranger(desk):
    """Its currency, its rating and its schedule are unknown to the old run."""
    desk.tables["obligors"].append(ENTRANT | {"currency": "GBP", "rating": "C"})
    desk.tables["fx_rates"].append({"currency": "GBP", "fx_rate": 1.2})
    desk.tables["ratings"].append({"rating": "C", "pd": 0.2})
    desk.tables["schedules"].append({"portfolio_id": "north", "obligor_id": "new", "time": 0.5, "exposure": 10})


def add_loan(desk):
    desk.tables["obligors"].append(desk.tables["obligors"][4] | {"loan_id": "further", "lgd": 0.11})


def report_in_dollars(desk):
    desk.job["market"]["currency"] = "USD"
    desk.tables["fx_rates"] = [{"currency": "EUR", "fx_rate": 1.1}]


ONE_KIND = {
    "a scheduled name leaves": (lambda desk: desk.tables["obligors"].pop(2), "exits", NORTH),
    "a stranger comes": (add_stranger, "entries", NORTH),
    "balance": (cells("obligors", 1, exposure=9999.99), "exposure", NORTH),
    "maturity": (cells("obligors", 1, maturity_date="2026-12-31"), "exposure", NORTH),
    "further loan": (add_loan, "exposure", NORTH),
    "schedule": (cells("schedules", 0, exposure=5), "exposure", BOTH),
    "exchange rate": (cells("fx_rates", 0, fx_rate=0.8), "exposure", BOTH),
    "currency": (report_in_dollars, "exposure", BOTH),
    "lgd of a second loan": (cells("obligors", -1, lgd=0.3), "lgd", NORTH),
    "recovery": (cells("obligors", 1, lgd=None, recovery=0.05), "lgd", NORTH),
    "pd": (cells("obligors", 1, pd=0.2), "default_probability", NORTH),
    "model": (cells("obligors", 1, pd=None, hazard_rate=0.2), "default_probability", NORTH),
    "downgrade": (cells("obligors", 6, rating="B"), "default_probability", NORTH),
    "rating scale": (cells("ratings", 1, pd=0.1), "default_probability", BOTH),
    "own correlation": (cells("obligors", 1, correlation=0.9), "dependence", NORTH),
    "correlation": (keys("dependence", correlation=0.4), "dependence", BOTH),
    "date": (keys("market", date="2026-07-31"), "other", BOTH),
    "horizon": (keys("horizon", years=2), "other", BOTH),
}


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return dated_desk(tmp_path_factory.mktemp("old"))


@pytest.fixture
def new(old, tmp_path):
    return next_day(old, tmp_path / "new")


@pytest.mark.parametrize("kind", ONE_KIND)
def test_a_change_of_one_kind_has_one_cause(old, new, kind):
    edit, cause, portfolios = ONE_KIND[kind]
    edit(new)
    new.tables["obligors"].reverse()
    comparison, causes = explained(old, new)
    assert causes == {portfolio: {cause} for portfolio in portfolios}
    assert len(comparison["causes"]) == 2 * 5 * 7


def test_each_step_is_the_difference_of_two_whole_runs(old, new):
    def shortfall():
        return new.run(None)["risk"]["expected_shortfall"][1].as_py()

    reached = [shortfall()]
    for kind in (
        "a scheduled name leaves",
        "a stranger comes",
        "exchange rate",
        "recovery",
        "pd",
        "correlation",
        "date",
    ):
        ONE_KIND[kind][0](new)
        reached.append(shortfall())
    comparison, _ = explained(old, new, workers=2)
    wanted = ("north", "expected_shortfall", 0.99)
    rows = [
        row for row in comparison["causes"].to_pylist() if (row["portfolio_id"], row["figure"], row["level"]) == wanted
    ]
    order = ["exits", "entries", "exposure", "lgd", "default_probability", "dependence", "other"]
    assert [row["cause"] for row in rows] == order
    assert [row["change"] for row in rows] == pytest.approx([b - a for a, b in pairwise(reached)])


def test_only_steps_that_change_something_are_computed(old, new, monkeypatch):
    for kind in ("balance", "pd"):
        ONE_KIND[kind][0](new)
    explained(old, new)
    computed, choose = [], computing.choose_method
    monkeypatch.setattr(
        computing, "choose_method", lambda b, shard: computed.append(b.portfolio_id) or choose(b, shard)
    )
    explained(old, new)
    assert computed == ["north"]


def plain_days(tmp_path, rows, **job):
    old = Desk(tmp_path, {"obligors": rows}, {"dependence": {"copula": "gaussian", "correlation": 0.2}} | job)
    return old, next_day(old, tmp_path / "new")


def test_a_book_that_is_replaced_whole(tmp_path):
    old, new = plain_days(tmp_path, [row | {"portfolio_id": None} for row in ordinary_rows("a")])
    for desk in (old, new):
        for row in desk.tables["obligors"]:
            del row["portfolio_id"]
            row["obligor_id"] += desk.folder.name
    comparison, causes = explained(old, new)
    assert causes == {"all": {"exits", "entries"}}
    assert comparison["causes"]["change"][0].as_py() == -riskbatch.load(old.out)["summary"]["expected_loss"][0].as_py()


def test_a_book_that_gains_dates_and_currencies_or_loses_them(old, tmp_path):
    plain, _ = plain_days(tmp_path, ordinary_rows(["north"], 7), measures={"levels": [0.9, 0.99]})
    for first, second in ((plain, old), (old, plain)):
        comparison, causes = explained(first, second)
        assert {"exposure", "default_probability"} <= causes["north"] <= {"exposure", "default_probability", "other"}
        assert len(comparison["causes"]) == 3 * 7


def test_simulated_steps_share_their_draws_and_a_new_sector_can_enter(tmp_path):
    rows = [row | {"sector": "xy"[at % 2]} for at, row in enumerate(ordinary_rows(["north"], 30))]
    old, new = plain_days(tmp_path, rows, method={"paths": 20_000}, measures={"levels": [0.99]})
    old.tables["factors"] = [{"sector": "x", "x": 1, "y": 0.5}, {"sector": "y", "x": 0.5, "y": 1}]
    new.tables["factors"] = [{"sector": own} | {other: 1 if own == other else 0.4 for other in "xyz"} for own in "xyz"]
    new.tables["obligors"].append({**ENTRANT, "pd": 0.02, "sector": "z"})
    for row in new.tables["obligors"][:-1]:
        row["lgd"] *= 1 + 1e-6
    comparison, causes = explained(old, new)
    assert causes == {"north": {"entries", "lgd", "dependence"}}
    [step] = [r for r in comparison["causes"].to_pylist() if (r["figure"], r["cause"]) == ("expected_shortfall", "lgd")]
    assert abs(step["change"]) < 0.2 * step["change_error"]


def test_a_factor_column_with_the_name_of_an_unread_one_is_dependence(tmp_path):
    rows = [row | {"currency": "USD"} for row in ordinary_rows(NORTH)]
    old, new = plain_days(tmp_path, rows, method={"paths": 2048})
    for desk in (old, new):
        desk.job["dependence"] |= {"factor_columns": ["currency"], "sector_correlation": 0.1}
    new.tables["obligors"][0]["currency"] = "EUR"
    assert explained(old, new)[1] == {"north": {"dependence"}}


def test_a_step_that_cannot_be_computed_counts_later_and_warns(tmp_path):
    old, new = plain_days(tmp_path, [row | {"correlation": 0.2} for row in ordinary_rows(BOTH)])
    del old.job["dependence"]["correlation"]
    new.tables["obligors"].append(ENTRANT | {"pd": 0.1})
    comparison, causes = explained(old, new)
    assert causes == {"north": {"dependence"}}
    assert len(comparison["causes"]) == 7 * (2 * 7 - 1)
    with pytest.warns(UserWarning, match="'north': the step entries cannot be computed.* column correlation"):
        riskbatch.compare(old.out, new.out, explain=True)


def test_loans_without_ids_match_by_their_order(tmp_path):
    rows = [row | {"obligor_id": f"n{at // 3}", "pd": 0.02} for at, row in enumerate(ordinary_rows(["north"], 12))]
    for day, own in (("old", rows), ("new", [*rows[3:-1], rows[-1] | {"lgd": 0.99}])):
        write_rows(tmp_path / f"{day}.csv", own)
        inputs = {"obligors": {"path": str(tmp_path / f"{day}.csv"), "loan_ids": "rows"}}
        riskbatch.run({"inputs": inputs, "dependence": {"copula": "independent"}}, out=tmp_path / day)
    causes = riskbatch.compare(tmp_path / "old", tmp_path / "new", explain=True)["causes"].to_pylist()
    assert {row["cause"] for row in causes if row["change"]} == {"exits", "lgd"}


def test_migration_with_segments_and_prices_by_loan(tmp_path):
    rows = [row | {"pd": None, "rating": "A", "loan_id": "x", "desk": "one"} for row in ordinary_rows(["north"], 3)]
    old, _ = plain_days(tmp_path, rows, measures={"loss": "migration", "levels": [0.95], "segments": ["desk"]})

    def prices(obligor, loan):
        return [{"obligor_id": obligor, "loan_id": loan, "rating": r, "price": p} for r, p in (("A", 1), ("B", 0.9))]

    old.tables["transitions"] = [
        {"from": "A", "A": 0.9, "B": 0.08, "D": 0.02},
        {"from": "B", "A": 0.1, "B": 0.8, "D": 0.1},
    ]
    old.tables["rating_values"] = [price for row in rows for price in prices(row["obligor_id"], "x")]
    new = next_day(old, tmp_path / "later")
    new.tables["obligors"][0] |= {"loan_id": "y", "exposure": 9000, "desk": "two"}
    new.tables["rating_values"][:2] = prices("n0", "y")
    new.tables["rating_values"][-1]["price"] = 0.7
    comparison, causes = explained(old, new)
    assert causes == {"north": {"exposure", "default_probability"}} and len(comparison["causes"]) == 3 * 7
    [segment] = comparison["changes"].filter(matching(table="segments", segment="two", figure="exposure")).to_pylist()
    assert (segment["old"], segment["new"]) == (None, 9000)
    new.tables["obligors"][1]["desk"] = "two"
    assert new.update() == (1, 0)


def test_creditrisk_plus_with_regulatory_capital(tmp_path):
    old = Desk.of_example(tmp_path, "creditrisk-plus")
    old.tables["obligors"] = [row | {"asset_class": "corporate"} for row in old.tables["obligors"]]
    old.job["measures"] = {"regulatory": True}
    new = next_day(old, tmp_path / "new")
    new.tables["factor_variances"][0]["variance"] = 2.5
    new.tables["obligors"][0]["lgd"] = 0.99
    comparison, causes = explained(old, new)
    assert list(causes.values()) == [{"lgd", "dependence"}]
    capital = comparison["changes"].filter(matching(table="regulatory", asset_class="all", figure="capital"))
    assert capital["change"][0].as_py() > 0


def test_pools(tmp_path):
    pool = {"portfolio_id": "index", "model": "birth", "names": 20, "recovery": 0.4, "base_intensity": 0.5}
    pool |= {"contagion": 0.1, "clock_start": 1, "clock_level": 1, "clock_reversion": 1, "clock_volatility": 0.5}
    old = Desk(tmp_path, {"pools": [pool]}, {})
    new = next_day(old, tmp_path / "new")
    new.tables["pools"][0] |= {"recovery": 0.3, "contagion": 0.2}
    assert explained(old, new)[1] == {"index": {"lgd", "default_probability"}}


def test_rejected_and_lone_portfolios_have_no_causes(tmp_path):
    old, new = plain_days(tmp_path, ordinary_rows("abc"), output={"on_error": "reject"})
    new.tables["obligors"][0]["pd"] = "unknown"
    new.tables["obligors"][6]["pd"] = 0.3
    new.tables["obligors"][12:] = ordinary_rows("d")
    comparison, causes = explained(old, new)
    assert causes == {"b": {"default_probability"}}
    assert "the new run rejected input" in comparison.manifest["warnings"][0]["examples"][0]


def test_inputs_must_be_as_they_were(tmp_path):
    old, new = plain_days(tmp_path, ordinary_rows("a"))
    for desk in (old, new):
        desk.run(desk.out)
    write_rows(tmp_path / "obligors.csv", ordinary_rows("b"))
    with pytest.raises(riskbatch.InputError, match=r"obligors\.csv: has changed since the old run"):
        riskbatch.compare(old.out, new.out, explain=True)
    (tmp_path / "obligors.csv").unlink()
    with pytest.raises(riskbatch.InputError, match="is an input of the new run, and is not found"):
        riskbatch.compare(new.out, old.out, explain=True)
    riskbatch.run(old.job | {"inputs": {"obligors": as_table(ordinary_rows("a"))}}, out=old.out, overwrite=True)
    with pytest.raises(riskbatch.InputError, match="the old run took obligors from memory"):
        riskbatch.compare(old.out, new.out, explain=True)
    assert not any(riskbatch.compare(old.out, new.out)["changes"]["change"].to_pylist())


def test_a_run_of_another_version_in_a_folder_that_has_moved(tmp_path):
    for day, pd in (("old", 0.01), ("new", 0.02)):
        (folder := tmp_path / "first" / day).mkdir(parents=True)
        write_rows(folder / "book.csv", [row | {"pd": pd} for row in ordinary_rows("a")])
        (folder / "job.toml").write_text('inputs.obligors = "book.csv"\ndependence.copula = "independent"')
        riskbatch.run(folder / "job.toml", out=folder / "results")
    moved = shutil.move(tmp_path / "first", tmp_path / "second")
    manifest = json.loads((file := moved / "old/results/manifest.json").read_text())
    del manifest["job_folder"]
    file.write_text(json.dumps(manifest | {"versions": {"riskbatch": "0.0.1"}}))
    with pytest.warns(UserWarning, match="other versions"):
        causes = riskbatch.compare(moved / "old/results", moved / "new/results", explain=True)["causes"]
    assert {row["cause"] for row in causes.to_pylist() if row["change"]} == {"default_probability"}


def test_unknown_inputs_go_by_their_declarations():
    def table(name, *columns):
        return TableSchema(name=name, summary="", columns=columns)

    amount, obligor = Column("pledged", "", "money"), Column("obligor_id", "", kind="text")
    tables = [table("rating_curves"), table("factor_variances"), table("pledges", obligor, amount), table("notes")]
    assert list(map(cause_of_table, tables)) == ["default_probability", "dependence", "exposure", "other"]
    causes = [cause_of_column(name, tables[2], ["region"]) for name in ("pledged", "loading_oil", "region", "desk")]
    assert causes == ["exposure", "dependence", "dependence", "other"]
