"""What the page says, for real runs and for runs written by hand."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pyarrow as pa
import pytest

import riskbatch
from riskbatch.report import write_report
from riskbatch.report.formatting import MINUS, amount, number
from tests.report.runs import ODD_IDS, Page, portfolio_tables, write_run

DASH = "\N{EN DASH}"
BOOK = pa.table({"obligor_id": ["a", "b"], "exposure": [1.0, 2.0], "lgd": [1.0, 1.0], "pd": [0.1, 0.2]})
JOB = {"inputs": {"obligors": BOOK}, "dependence": {"copula": "gaussian", "correlation": 0.2}}


@pytest.fixture(scope="module")
def odd_page(odd_run):
    written_by_the_run = (odd_run / "report.html").read_text(encoding="utf-8")
    with matplotlib.rc_context({"text.usetex": True}):
        page = Page(odd_run)
        assert matplotlib.rcParams["text.usetex"]
    assert page.html == written_by_the_run
    return page


def test_ids_stay_text_in_tables_and_charts(odd_page):
    assert not odd_page.tags & {"script", "b", "i"}
    for name in ODD_IDS:
        assert odd_page.row(name) and name in odd_page.chart_texts


def test_the_page_refers_to_nothing_outside_itself(odd_page):
    links = [value for name, value in odd_page.attributes if name.endswith(("href", "src"))]
    assert all(link.startswith(("#", "data:")) for link in links)
    assert "://" not in odd_page.html


def test_the_figures_are_those_of_the_tables(odd_page, odd_run):
    risk = [row for row in riskbatch.load(odd_run)["risk"].to_pylist() if row["portfolio_id"] == ODD_IDS[0]][-1]
    assert (risk["time"], risk["level"]) == (1.0, 0.999)
    cells = odd_page.row("99.9%")
    for cell, name in ((cells[1], "value_at_risk"), (cells[3], "expected_shortfall")):
        assert abs(float(cell.split(" ±")[0].replace(",", "")) - risk[name]) <= max(risk[f"{name}_error"], 1) / 2
    assert odd_page.row("Total")[2:4] == ["21,000,000", "100.00%"]
    assert odd_page.row("Total")[-2] == cells[3]
    for title in ("Loss distribution", "Notional distribution", "Loss tail", "Loss by date", "Sector concentration"):
        assert title in odd_page.text


def test_rejections_come_before_any_figure(odd_page):
    assert odd_page.text.index("Rejected: 1 of 3 portfolios") < odd_page.text.index("Total exposure")
    assert {"<i>", "exposure"} < set(odd_page.row("<b>bad</b>"))


def test_the_command_names_what_is_wrong(command, odd_run, tmp_path):
    status, _, errors = command("report", str(odd_run), "--portfolio", "北", "--portfolio", "<b>bad</b>")
    assert status == 2 and "has no portfolio '北'" in errors and "it was rejected" in errors
    status, _, errors = command("report", "nowhere")
    assert status == 2 and "holds no finished run" in errors
    shutil.copytree(odd_run, tmp_path / "copy")
    next((tmp_path / "copy/risk").iterdir()).write_bytes(b"damaged")
    status, _, errors = command("report", "copy")
    assert status == 2 and "a part of risk is missing or damaged" in errors


def test_the_job_setting_writes_a_report_and_a_later_run_removes_it(command, tmp_path):
    (tmp_path / "book.csv").write_text("obligor_id,exposure,lgd,pd\na,1,1,0.1\n")
    run = ("run", "job.toml", "--workers", "0", "--overwrite", "--set", "output.distributions=none")
    status, out, _ = command(*run, "--set", "output.report=true")
    report = tmp_path / "results/report.html"
    assert status == 0 and "report.html" in out and "wrote no distributions" in report.read_text(encoding="utf-8")
    assert command(*run)[0] == 0 and not report.exists()
    assert command("report", "results")[:2] == (0, "Wrote results/report.html\n")
    report.write_text("the user's own")
    assert command(*run)[0] == 0 and report.read_text() == "the user's own"
    for writing in (("report", "results"), (*run, "--set", "output.report=true")):
        status, _, errors = command(*writing)
        assert status == 2 and "was not written by riskbatch" in errors and report.read_text() == "the user's own"


def test_a_run_without_a_folder_says_that_it_writes_no_report():
    with pytest.warns(UserWarning, match="no report is written"):
        assert "risk" in riskbatch.run(JOB | {"output": {"report": True}})


def test_a_run_without_a_report_does_not_import_plotting():
    code = "import sys, riskbatch.batch.api, riskbatch.cli.main; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_results_stored_by_the_first_version_have_a_report(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "storage/stored-v1", tmp_path / "out")
    assert "Loss distribution" in Page(tmp_path / "out").text


def test_ten_thousand_portfolios_give_a_small_page(tmp_path):
    ids, exposures = [f"p{place:05}" for place in range(10_000)], np.arange(10_000.0)
    write_run(tmp_path, 1000, **portfolio_tables(ids, exposure=exposures))
    page = Page(tmp_path, ["p00007"])
    assert len(page.html) < 100_000
    headings = [text for text in dict.fromkeys(page.texts) if text.startswith("Portfolio p")]
    assert headings == [f"Portfolio p{place:05}" for place in (7, 9999, 9998, 9997)]
    assert "The 15 largest of 10,000" in page.text and "49.99 million" in page.text


def test_top_contributors_and_sectors_are_found_across_parts(tmp_path):
    shares = np.random.default_rng(1).permutation(50_000) + 1.0
    names = {"obligor_id": [f"n{share:.0f}" for share in shares], "sector": np.where(shares > 10, "big", None)}
    own = {"portfolio_id": "all", "level": 0.99, "exposure": 2.0, "expected_shortfall": shares} | names
    others = [own | {"level": 0.95}, own | {"scenario": "worse"}]
    page = Page(write_run(tmp_path, 7000, contributions=[own, *others], **portfolio_tables()))
    listed = [row[0] for row in page.rows if row and row[0][1:].isdigit()]
    assert listed == [f"n{share}" for share in range(50_000, 49_985, -1)]
    assert page.row("49,985 other obligors")[4] == f"{49_985 * 49_986 // 2:,}"
    assert page.row("(no sector)")[1] == "10" and page.row("Total")[4] == f"{50_000 * 50_001 // 2:,}"


@pytest.mark.parametrize(("method", "said"), [("simulation", "standard error"), ("recursion", "numerical error")])
def test_the_page_says_which_kind_of_error_it_shows(tmp_path, method, said):
    page = Page(write_run(tmp_path, **portfolio_tables(method=method, value_at_risk_error=0.1234)))
    assert f"± 0.12 {said}" in page.texts and page.row("99%")[1] == "20.00 ± 0.12"
    assert ("standard error" in page.text) != ("numerical error" in page.text)


def test_negative_probabilities_are_shown_and_their_shortfall_is_doubted(tmp_path):
    law = {"portfolio_id": "all", "time": 1.0, "loss": [0.0, 10, 20, 30], "probability": [0.7, 0.2, 0.15, -0.05]}
    page = Page(write_run(tmp_path, loss_distribution=law, **portfolio_tables(expected_shortfall=-30.0)))
    assert f"negative probabilities, {MINUS}5.0% in all" in page.text
    assert "Do not rely on these figures" in page.text and "Shortfall 99% is off the chart" in page.text


def test_a_portfolio_of_nothing_has_a_page(tmp_path):
    law = {"portfolio_id": "all", "time": 1.0, "loss": 0.0, "probability": 1.0}
    tables = portfolio_tables(exposure=0.0, value_at_risk=0.0, expected_shortfall=0.0, economic_capital=None)
    page = Page(write_run(tmp_path, loss_distribution=law, **tables))
    assert page.row("99%") == ["99%", "0", "0"] and "nan" not in page.text


def test_scenarios_stand_beside_the_base_case_with_the_worst_first(tmp_path):
    cases = {"base": 20.0, "mild": 22.0, "=severe": 30.0}
    runs = [
        portfolio_tables(["a", "b"], scenario=n, value_at_risk=v, expected_shortfall=2 * v) for n, v in cases.items()
    ]
    tranche = {"portfolio_id": "a", "tranche_id": "equity", "attachment": 0.0, "detachment": 0.1, "maturity": 1.0}
    tranches = [tranche | {"scenario": name, "par_spread": var / 1000} for name, var in cases.items()]
    tables = {name: [run[name] for run in runs] for name in ("summary", "risk")}
    page = Page(write_run(tmp_path, tranche_prices=tranches, **tables))
    assert ["a", "20.00", "30.00", "22.00"] in page.rows and ["equity", "200.00", "300.00", "220.00"] in page.rows
    assert ["=severe", "2.00", "0.0%", "30.00", "+50.0%", "60.00", "+50.0%", "18.00"] in page.rows


def test_a_scenario_with_another_horizon_is_compared_at_its_own(tmp_path):
    shocks = {"scenario": ["long", "short"], "target": ["horizon.years"] * 2, "operation": ["set"] * 2}
    inputs = {"obligors": BOOK, "scenarios": pa.table(shocks | {"value": [2.0, 0.5]})}
    riskbatch.run(JOB | {"inputs": inputs, "horizon": {"step": 0.5}}, out=tmp_path)
    page = Page(tmp_path)
    rows = [row[:2] for row in page.rows if row and row[0].startswith(("base", "long (", "short ("))]
    assert rows == [["base", "0.500"], ["long (at 2 years)", "0.910"], ["short (at 0.5 years)", "0.262"]]


def test_reserves_pairs_and_contracts_with_empty_and_infinite_figures(tmp_path):
    ids, tails = ["safe", "wild"], {"required_reserve": [0.0, np.inf], "claims_expected_shortfall": [1.0, np.inf]}
    ruin = {"reserve_id": np.repeat(ids, 2), "time": [0.5, 1.0] * 2, "ruin_probability": [0.0, 1e-9, 0.1, 0.2]}
    pairs = {"portfolio_id": "all", "pair_id": "twins", "time": [0.5, 1.0], "joint_default_probability": [0.0, 0.02]}
    prices = {"contract_id": ["c", "d"], "contract": ["call", "cds"], "model": "kou", "price": [1.5, None]}
    write_run(
        tmp_path,
        ruin=ruin,
        reserve_summary={"reserve_id": ids, "expected_claims": [None, np.inf], "method": "exact"},
        reserve_risk={"reserve_id": ids, "level": 0.99} | tails,
        pair_defaults=pairs,
        prices=prices | {"par_spread": [None, 0.0123]},
    )
    page = Page(tmp_path, ["safe"])
    assert page.row("wild") == ["wild", "exact", "20.00%", "∞", "∞", "∞"]
    assert page.row("safe")[2:4] == ["1.0e-7%", DASH] and "Probability of ruin, log scale" in page.chart_texts
    assert page.row("twins") == ["twins", "2.00%"]
    assert page.row("c")[3:] == ["1.5000", DASH] and page.row("d")[3:] == [DASH, "123.00"]


def test_quotes_stand_against_the_fit_and_a_failed_fit_comes_first(tmp_path):
    fits = {"portfolio_id": ["good", "stuck"], "status": ["converged", "no_solution"], "rmse": [0.25, None]}
    quotes = {"attachment": [0.0, 0.03], "detachment": [0.03, 0.07], "maturity": 5.0, "quote_type": "spread"}
    quotes |= {"bid": [0.049, 0.009], "ask": [0.051, 0.011], "value": [0.05, 0.01]}
    good = {"portfolio_id": "good", "model_value": [0.0505, 0.0095], "error_in_units": [0.25, -0.25]}
    page = Page(write_run(tmp_path, fits=fits, quote_fits=[quotes | good, quotes | {"portfolio_id": "stuck"}]))
    assert "Fits that need a look: 1 no solution." in page.text and "2 of 4" in page.texts
    assert page.text.index("Fit of stuck") < page.text.index("Fit of good")
    assert [f"0{DASH}3%", "5", "490.00", "510.00", "500.00", "505.00", "0.2500"] in page.rows
    assert page.texts.count("Spread: quotes against the fit") == 2


def test_a_calibration_of_contracts_counts_underlyings(tmp_path):
    path = write_run(tmp_path, rejected={"reason": ["is bad"]}) / "manifest.json"
    record = {"rows": 1, "files": 1, "fingerprint": None}
    facts = {"inputs": {"quotes": record}, "groups": {"contracts": {"total": 3, "rejected": 1}}}
    path.write_text(json.dumps(json.loads(path.read_text()) | facts))
    assert "Rejected: 1 of 3 underlyings" in Page(tmp_path).text


def test_results_that_change_while_they_are_read_give_no_report(tmp_path, monkeypatch):
    manifest = write_run(tmp_path, **portfolio_tables()) / "manifest.json"

    def replace_the_run(run, asked):
        manifest.write_text(json.dumps(run.manifest | {"run_id": "another"}))
        return "a mixture"

    monkeypatch.setattr("riskbatch.report.page.render", replace_the_run)
    with pytest.raises(riskbatch.InputError, match="another run replaced"):
        write_report(tmp_path)
    assert not (tmp_path / "report.html").exists()


def test_only_zero_reads_as_zero():
    assert [number(value, 2) for value in (0.0, 0.0004, -3e-12)] == ["0.00", "0.00040", f"{MINUS}3.0e-12"]
    assert [amount(value) for value in (130_689_330.18, 999.0, None)] == ["130.7 million", "999.0", DASH]


def test_the_page_says_what_each_scenario_shocks(tmp_path):
    book = {"obligor_id": ["a"], "sector": ["oil"], "exposure": [1.0], "lgd": [0.5], "pd": [0.1]}
    shocks = {"scenario": ["slump"] + ["long"] * 22, "target": ["pd"] + ["exposure"] * 22}
    shocks |= {"operation": ["scale"] + ["set"] * 22, "value": [1.5] * 23, "sector": ["oil"] + [None] * 22}
    inputs = {"obligors": pa.table(book), "scenarios": pa.table(shocks)}
    job = {"inputs": inputs, "dependence": {"copula": "gaussian", "correlation": 0.2}}
    riskbatch.run(job | {"output": {"distributions": "none"}}, out=tmp_path)
    rows = Page(tmp_path).rows
    assert ["slump", "pd", "scale", "1.5", "sector oil"] in rows and ["long", "and 2 more shocks", "", "", ""] in rows
