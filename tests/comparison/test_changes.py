"""The tables of a comparison, its folder, its page and what the command prints."""

import math
import shutil
from pathlib import Path

import pyarrow.compute as pc
import pytest

import riskbatch
from riskbatch.comparison.schemas import COMPARED
from riskbatch.report.comparison.causes import most_moved
from riskbatch.storage.stored_run import matching
from tests.batch.update.folders import Desk, ordinary_rows
from tests.cli.test_commands import command  # noqa: F401
from tests.comparison.books import next_day
from tests.report.browser import CHROMIUM, new_tab

RELEASED = Path(__file__).parents[1] / "storage" / "stored-63d0f59"
HOSTILE = "<script>alert(1)</script>$x$"


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    tables = {
        "obligors": ordinary_rows(["gone", "same", HOSTILE], 25),
        "tranches": [{"tranche_id": "junior", "attachment": 0, "detachment": 0.05}],
        "scenarios": [{"scenario": "long", "target": "horizon.years", "operation": "set", "value": 2}],
    }
    job = {"dependence": {"copula": "gaussian", "correlation": 0.2}, "horizon": {"step": 0.5}}
    old = Desk(tmp_path_factory.mktemp("old"), tables, job | {"measures": {"levels": [0.99], "contributions": True}})
    new = next_day(old, old.folder / "new")
    rows = new.tables["obligors"]
    rows[-1]["pd"] = 0.3
    rows[-2]["exposure"] *= 3
    del rows[-3], rows[:25]
    new.job["market"] = {"rate": 0.01}
    for desk in (old, new):
        desk.run(desk.out)
    return old.out, new.out


def only(table, **cells):
    [row] = table.filter(matching(**cells)).to_pylist()
    return row


def test_figures_are_matched_at_each_scenarios_horizon(days):
    changes = riskbatch.compare(*days)["changes"]
    for scenario, time in (("base", 1.0), ("long", 2.0)):
        own = {"scenario": scenario, "portfolio_id": HOSTILE}
        before, after = (only(riskbatch.load(day)["risk"], time=time, **own) for day in days)
        row = only(changes, figure="value_at_risk", level=0.99, **own)
        assert (row["old"], row["new"]) == (before["value_at_risk"], after["value_at_risk"])
        assert row["change"] == row["new"] - row["old"]
        assert row["change_error"] == pytest.approx(
            math.hypot(*(one["value_at_risk_error"] for one in (before, after)))
        )
    gone = only(changes, scenario="base", portfolio_id="gone", tranche_id="junior", figure="par_spread", level=None)
    assert gone["old"] > 0 and gone["new"] is gone["change"] is gone["change_error"] is None
    assert set(changes.filter(matching(portfolio_id="same", table="risk"))["change"].to_pylist()) == {0}


def test_differences_and_obligors(days):
    comparison = riskbatch.compare(*days)
    assert only(comparison["differences"], kind="setting") == {
        "kind": "setting",
        "name": "market.rate",
        "old": "0",
        "new": "0.01",
    }
    assert only(comparison["differences"], name="obligors")["new"].startswith("49 rows")
    names = comparison["differences"]["name"].to_pylist()
    assert "inputs.tranches.path" in names and "tranches" not in names
    obligors = comparison["obligor_changes"]
    assert obligors["portfolio_id"].to_pylist() == [HOSTILE] * 20
    sizes = pc.abs(obligors["change"]).to_pylist()
    assert sizes == sorted(sizes, reverse=True)
    left = only(obligors, obligor_id="n22")
    assert left["new"] is None and left["change"] == -left["old"]


def test_the_declarations_say_what_is_compared():
    ids = {one.schema.name: one.ids for one in COMPARED}
    assert (
        ids.items()
        >= {
            "tranche_prices": ["portfolio_id", "tranche_id"],
            "treaty_results": ["reserve_id", "treaty_id"],
            "reserve_summary": ["reserve_id"],
            "prices": ["contract_id"],
        }.items()
    )
    assert not ids.keys() & {"contributions", "exit_curves", "loss_distribution", "claims_distribution", "rejected"}


def test_reserves_and_contracts(tmp_path, command):  # noqa: F811
    old = Desk.of_example(tmp_path, "contract-book")
    line = {"reserve_id": "fire", "initial_reserve": 5, "premium_rate": 2, "claim_rate": 1, "claim_mean": 1}
    old.tables = {"contracts": old.tables["contracts"][:2], "reserves": [line | {"claim_distribution": "exponential"}]}
    new = next_day(old, tmp_path / "new")
    new.tables["reserves"][0]["claim_rate"] = 1.5
    new.tables["contracts"][0]["maturity"] = 0.7
    for desk in (old, new):
        desk.run(desk.out)
    status, out, err = command("compare", "results", "new/results", "--explain", "--workers", "0", "--out", "moves")
    assert status == 0 and "nothing is explained" in err and "Ruin probability" in out and "Price" in out
    changes = riskbatch.load("moves")["changes"]
    assert only(changes, reserve_id="fire", figure="expected_claims")["change"] == pytest.approx(
        0.5 * old.job.get("horizon", {}).get("years", 1)
    )
    assert only(changes, contract_id=old.tables["contracts"][1]["contract_id"], figure="price")["change"] == 0


def test_an_insurers_treaties_and_company(tmp_path):
    desk = Desk.of_example(tmp_path, "reinsurance")
    del desk.tables["scenarios"]
    desk.run(desk.out)
    shutil.copytree(desk.out, tmp_path / "before")
    desk.tables["treaties"][0]["cost_rate"] = 1_300_000
    desk.tables["treaties"].pop()
    assert desk.update() == (1, 0)
    changes = riskbatch.compare(tmp_path / "before", desk.out, out=tmp_path / "moves")["changes"]
    assert only(changes, treaty_id="per_risk", figure="cost")["change"] == 50_000
    assert only(changes, treaty_id="second_layer", figure="cost")["new"] is None
    assert only(changes, company_id="harbour_mutual", figure="claims_expected_shortfall")["change"] > 0


@pytest.mark.filterwarnings("ignore:the .* run rejected")
def test_the_first_releases_results(days, tmp_path):
    same = riskbatch.compare(RELEASED, RELEASED)
    assert set(same["changes"]["change"].to_pylist()) == {0} and not len(same["differences"])
    comparison = riskbatch.compare(RELEASED, days[0], out=tmp_path)
    assert only(comparison["changes"], portfolio_id="sound", figure="value_at_risk")["old"] == 50
    assert not {"inputs.obligors.keep", "measures.companies"} & set(comparison["differences"]["name"].to_pylist())


def test_the_causes_of_capital_lead_from_the_old_figure_to_the_new(days):
    comparison = riskbatch.compare(*days, explain=True, workers=0)
    [(portfolio, [*_, capital])] = most_moved(comparison["changes"], comparison["causes"], 1)
    own = {"portfolio_id": portfolio, "scenario": "base", "level": 0.99}
    ends = only(comparison["changes"], figure="economic_capital", **own)
    assert (capital.old, capital.new) == pytest.approx((ends["old"], ends["new"]))
    assert sum(step.change for step in capital.steps) == pytest.approx(ends["change"])


def test_the_command_prints_stores_and_never_replaces_a_run(days, command):  # noqa: F811
    old, new = map(str, days)
    status, out, _ = command("compare", old, new, "--explain", "--workers", "0", "--out", "moves")
    assert status == 0 and out.endswith("Wrote moves/report.html\n")
    assert all(text in out for text in ("market.rate", "VaR 99%", "portfolio gone", f"Causes in {HOSTILE}", "Exits"))
    assert dict(riskbatch.load("moves")) == dict(riskbatch.compare(old, new, explain=True))
    assert command("export", "moves")[0] == command("report", "moves", "--portfolio", "same")[0] == 0
    assert "Portfolio same" in Path("moves/report.html").read_text(encoding="utf-8")
    status, out, _ = command("compare", old, old, "--out", "moves")
    assert status == 0 and out.startswith("0 of ") and not Path("moves/causes").exists()
    for arguments, message in [
        ((old, new, "--out", new), "holds the results of a run"),
        (("moves", new), "holds a comparison"),
        ((old, "nowhere"), "holds no finished run"),
    ]:
        status, _, err = command("compare", *arguments)
        assert status == 2 and message in err


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_the_page_stands_alone_and_keeps_text_as_text(days, tmp_path):
    riskbatch.compare(*days, explain=True, out=tmp_path / "moves")
    with new_tab(tmp_path / "profile") as tab:
        requests, messages = tab.open(page := tmp_path / "moves" / "report.html")
        assert (requests, messages) == ([page.as_uri()], [])
        assert tab.evaluate("[document.scripts.length, document.querySelectorAll('svg').length]") == [0, 5]
        assert f"Portfolio {HOSTILE}" in tab.evaluate("document.body.innerText")
