"""An updated folder equals a fresh run's, and only what has changed is computed."""

import json

import pytest

import riskbatch
from riskbatch.batch.update import splicing
from riskbatch.portfolio import tabulation
from tests.batch.update.folders import Desk, ordinary_rows


@pytest.fixture
def desk(tmp_path):
    job = {"dependence": {"copula": "gaussian", "correlation": 0.2}, "measures": {"contributions": True}}
    desk = Desk(tmp_path, {"obligors": ordinary_rows("bdfh")}, job)
    assert desk.update() == (4, 0)
    return desk


def test_changed_added_and_removed_portfolios(desk):
    rows = desk.tables["obligors"]
    rows[7]["exposure"] += 0.01
    assert desk.update() == (1, 3)
    rows += ordinary_rows("aez")
    assert desk.update() == (3, 4)
    del rows[:6]
    assert desk.update() == (0, 6)
    rows.reverse()
    assert desk.update() == (0, 6)
    rows[0]["portfolio_id"], rows[0]["obligor_id"] = "a", "moved"
    assert desk.update() == (2, 4)
    rows[1] |= {"pd": None, "hazard_rate": 0.02}
    assert desk.update() == (1, 5)


def test_results_in_several_parts_and_parts_that_are_copied(desk, monkeypatch):
    monkeypatch.setattr(tabulation, "HELD_ROWS", 1)
    monkeypatch.setattr(splicing, "_PART_ROWS", 4)
    monkeypatch.setattr(splicing, "_COPIED_BYTES", 0)
    for row in (0, 12):
        desk.tables["obligors"][row]["pd"] *= 2
    assert desk.update() == (2, 2)
    desk.tables["obligors"] += ordinary_rows("z")
    assert desk.update() == (1, 4)


def test_side_tables_and_settings(desk):
    desk.job["horizon"] = {"step": 0.5}
    assert desk.update() == (4, 0)
    tranche = {"portfolio_id": "d", "tranche_id": "junior", "attachment": 0, "detachment": 0.1}
    desk.tables |= {"tranches": [tranche], "portfolios": [{"portfolio_id": "h", "correlation": 0.3}]}
    assert desk.update() == (4, 0)
    tranche["detachment"] = 0.2
    assert desk.update() == (1, 3)
    desk.tables["portfolios"][0]["portfolio_id"] = "f"
    assert desk.update() == (2, 2)
    desk.tables["tranches"].append(tranche | {"portfolio_id": None, "tranche_id": "shared"})
    assert desk.update() == (4, 0)
    desk.job["output"] = {"on_error": "reject"}
    assert desk.update() == (0, 4)
    desk.job["measures"] = {}
    assert desk.update() == (4, 0)
    assert not (desk.out / "contributions").exists()


def test_scenarios(desk):
    shock = {"scenario": "bad", "target": "pd", "operation": "scale", "value": 2, "portfolio_id": None}
    desk.tables["scenarios"] = [shock]
    assert desk.update() == (4, 4)
    desk.tables["scenarios"].append(shock | {"target": "lgd", "value": 1.1, "portfolio_id": "d"})
    assert desk.update() == (1, 7)
    desk.tables["scenarios"].insert(0, shock | {"scenario": "tight", "target": "dependence.correlation"})
    assert desk.update() == (4, 8)
    desk.tables["obligors"][0]["lgd"] = 0.1
    assert desk.update() == (3, 9)
    del desk.tables["scenarios"]
    assert desk.update() == (0, 4)


def test_rejections_come_and_go(desk):
    desk.job["output"] = {"on_error": "reject"}
    sound, desk.tables["obligors"][7]["pd"] = desk.tables["obligors"][7]["pd"], 7
    assert desk.update() == (0, 3)
    desk.tables["obligors"][:0] = ordinary_rows("a")
    assert desk.update() == (1, 3)
    assert riskbatch.load(desk.out)["rejected"]["row"].to_pylist() == [15]
    desk.tables["obligors"][13]["pd"] = sound
    assert desk.update() == (1, 4)


def test_a_simulation_keeps_its_warnings(desk):
    desk.job |= {"method": {"name": "simulation", "paths": 64}, "measures": {}}
    assert desk.update() == (4, 0)
    desk.tables["obligors"][:0] = ordinary_rows("a")
    assert desk.update() == (1, 4)
    assert any(entry["count"] >= 5 for entry in riskbatch.load(desk.out).manifest["warnings"])


def test_with_nothing_changed_nothing_is_done(desk):
    def stamps():
        return {file: file.stat().st_mtime_ns for file in desk.out.rglob("*") if file.is_file()}

    before = stamps()
    desk.run(desk.out, update=True)
    assert stamps() == before


@pytest.mark.parametrize("harm", ["version", "no digests", "lost part", "flipped byte", "flipped footer"])
def test_results_that_cannot_be_trusted_are_computed_again(desk, harm):
    manifest = json.loads((desk.out / "manifest.json").read_text())
    [part] = (desk.out / ("summary" if harm == "flipped footer" else "loss_distribution")).iterdir()
    if harm == "version":
        manifest["versions"]["riskbatch_build"] = "another"
    elif harm == "no digests":
        del manifest["digests"]
    elif harm == "lost part":
        part.unlink()
    else:
        data = bytearray(part.read_bytes())
        data[len(data) // 2 if harm == "flipped byte" else data.index(b'{"digests"')] ^= 1
        part.write_bytes(data)
    (desk.out / "manifest.json").write_text(json.dumps(manifest))
    desk.tables["obligors"][0]["pd"] *= 2
    assert desk.update() == (4, 0)


def test_bad_input_and_bad_options_leave_the_results(desk):
    before = dict(riskbatch.load(desk.out))
    desk.tables["obligors"][0]["pd"] = 7
    for out, options, message in [(desk.out, {}, "column pd"), (desk.out, {"overwrite": True}, "not both")]:
        with pytest.raises(riskbatch.InputError, match=message):
            desk.run(out, update=True, **options)
    with pytest.raises(riskbatch.InputError, match="needs a results folder"):
        desk.run(None, update=True)
    assert dict(riskbatch.load(desk.out)) == before


def test_reserves_and_their_claims(tmp_path):
    desk = Desk.of_example(tmp_path, "reinsurance")
    del desk.tables["scenarios"]
    desk.job = {"measures": {"levels": [0.99]}}
    assert desk.update() == (3, 0)
    desk.tables["claims"][0]["amount"] = 6000
    assert desk.update() == (1, 2)
    desk.tables["treaties"].pop()
    assert desk.update() == (1, 2)


def test_a_company_is_computed_whole(tmp_path):
    usual = {"initial_reserve": 5, "premium_rate": 9, "claim_distribution": "exponential", "claim_mean": 1}
    lines = [
        usual | {"reserve_id": line, "company_id": owner, "claim_rate": 3}
        for line, owner in zip("zaybx", "ppqqr", strict=True)
    ]
    job = {"dependence": {"copula": "independent"}, "measures": {"companies": True, "levels": [0.99]}}
    desk = Desk(tmp_path, {"reserves": lines}, job | {"output": {"claims_distribution": True}})
    assert desk.update() == (3, 0)
    lines[2]["claim_rate"] = 4
    assert desk.update() == (1, 2)
    lines[0]["company_id"] = "r"
    assert desk.update() == (2, 1)


def test_contracts(tmp_path):
    desk = Desk.of_example(tmp_path, "contract-book")
    rows = desk.tables["contracts"] = desk.tables["contracts"][:4]
    assert desk.update() == (4, 0)
    rows[1]["maturity"] = float(rows[1]["maturity"]) + 0.5
    rows.append(rows.pop(0) | {"contract_id": "renamed"})
    assert desk.update() == (2, 2)


def test_a_dated_book_follows_its_exchange_rates_and_its_date(tmp_path):
    rows = [row | {"currency": "USD", "maturity_date": "2027-01-31"} for row in ordinary_rows("ab")]
    job = {"dependence": {"copula": "independent"}, "market": {"date": "{as_of}", "currency": "EUR"}}
    desk = Desk(tmp_path, {"obligors": rows, "fx_rates": [{"currency": "USD", "fx_rate": 0.9}]}, job)
    losses = []
    for as_of, rate in (("2026-06-29", 0.9), ("2026-06-30", 0.9), ("2026-06-30", 0.8)):
        desk.tables["fx_rates"][0]["fx_rate"] = rate
        updated = desk.run(desk.out, update=True, as_of=as_of)
        assert dict(updated) == dict(desk.run(None, as_of=as_of))
        losses.append(updated["summary"]["expected_loss"][0].as_py())
    assert losses[0] > losses[1] > losses[2]
