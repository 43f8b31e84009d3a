"""Whole jobs with dates, currencies and a discount curve: what they give, and what they refuse."""

from datetime import date

import numpy as np
import pytest

import riskbatch
from riskbatch.models.market.discount import Discount
from tests.portfolio.book.accounts import TODAY, table_of

LOAN = {"obligor_id": "a", "exposure": 100.0, "lgd": 0.5, "pd": 0.04}
TWO = [LOAN | {"loan_id": "1"}, LOAN | {"loan_id": "2"}]
LINEAR = LOAN | {"amortisation": "linear", "payments_per_year": 4, "maturity": 2.0}
TRANCHE = {"tranche_id": "t", "attachment": 0.0, "detachment": 0.6}
STEP = {"obligor_id": "a", "time": 0.5, "exposure": 60.0}
POINT = {"time": 1.0, "zero_rate": 0.03}
USD = {"currency": "USD", "fx_rate": 0.9}
SWAP = {"obligor_id": "a", "exposure": 1.0, "lgd": 0.6, "cds_spread_1y": 0.01, "cds_spread_3y": 0.02}
STOCK = {"model": "power_intensity", "spot": 10.0, "volatility": 0.3, "hazard_scale": 0.1, "hazard_power": 1.0}
POOL = {"portfolio_id": "p", "model": "birth", "names": 10, "recovery": 0.4, "base_intensity": 0.3, "contagion": 0.1}
POOL |= {"clock_start": 1.0, "clock_level": 1.0, "clock_reversion": 0.5, "clock_volatility": 0.5}
BOND = {"contract_id": "c", "contract": "zero_bond", "model": "vasicek", "maturity": 1.0}
DATED = {"date": TODAY, "currency": "EUR"}


def job(market=DATED, obligors=(LOAN,), **inputs):
    tables = {name: table_of(rows) for name, rows in {"obligors": obligors, **inputs}.items() if rows}
    return {"inputs": tables, "market": market, "horizon": {"years": 3}, "dependence": {"copula": "independent"}}


def cells(results, table, name, scenario="base"):
    return [row[name] for row in results[table].to_pylist() if row["scenario"] == scenario]


REFUSALS = [
    ({"market": {}, "schedules": [STEP]}, "schedules needs market.date"),
    ({"market": {}, "fx_rates": [USD]}, "fx_rates needs market.currency"),
    ({"market": {}, "discount_curve": [{"date": TODAY, "zero_rate": 0.03}]}, "row 1.*needs market.date"),
    ({"market": {"date": "03/04/2026"}}, "market.date.*YEAR-MONTH-DAY"),
    ({"obligors": [LINEAR | {"maturity_date": date(2028, 1, 1)}]}, "row 1.*beside maturity.*ignore"),
    ({"obligors": [LOAN | {"maturity_date": TODAY}]}, "row 1.*not after market.date.*overdue"),
    ({"obligors": [LINEAR | {"amortisation": "French"}]}, "row 1.*annuity, bullet, linear"),
    ({"obligors": [LINEAR | {"payments_per_year": 5}]}, "row 1.*1, 2, 3, 4, 6 or 12"),
    ({"obligors": [LOAN | {"amortisation": "Linear", "maturity": 2}]}, "row 1.*payments_per_year.*missing"),
    ({"obligors": [LOAN | {"amortisation": "linear", "payments_per_year": 1}]}, "row 1.*maturity.*missing"),
    ({"obligors": [LINEAR | {"amortisation": "annuity"}]}, "row 1.*interest_rate.*missing"),
    ({"obligors": [LOAN | {"undrawn": 5.0}]}, "row 1.*ccf.*missing"),
    ({"tranches": [TRANCHE | {"maturity_date": date(2029, 1, 31)}]}, "row 1.*horizon.years = 3.0028"),
    ({"tranches": [TRANCHE | {"maturity_date": TODAY}]}, "row 1.*not after market.date"),
    ({"schedules": [STEP | {"obligor_id": "b"}]}, "row 1.*matches no row"),
    ({"obligors": TWO, "schedules": [STEP | {"loan_id": "3"}]}, "row 1.*loan_id.*no (loan|row)"),
    ({"schedules": [STEP | {"loan_id": "3"}]}, "row 1.*no loan of this obligor"),
    ({"obligors": TWO, "schedules": [STEP]}, "row 1.*several loans"),
    ({"schedules": [STEP, STEP]}, "row 2.*twice"),
    ({"schedules": [STEP | {"date": date(2027, 1, 1)}]}, "row 1.*beside time"),
    ({"obligors": [LOAN | {"maturity": 0.5}], "schedules": [STEP]}, "row 1.*at or after the loan's maturity"),
    ({"schedules": [STEP | {"exposure": 101.0}], "tranches": [TRANCHE]}, "row 1.*would come back"),
    ({"obligors": [TWO[0] | {"currency": "EUR"}, TWO[1]]}, "row 2.*currency.*is empty"),
    ({"obligors": [LOAN | {"currency": "GBP"}], "fx_rates": [USD]}, "row 1.*no rate into EUR"),
    ({"fx_rates": [USD, USD | {"currency": "usd "}]}, "row 2.*more than one row"),
    ({"fx_rates": [USD | {"currency": "EUR"}]}, "row 1.*must be 1"),
    ({"market": {"rate": 0.01}, "discount_curve": [POINT]}, "market.rate.*zero_rate"),
    ({"obligors": [SWAP], "discount_curve": [POINT, POINT]}, "row 2.*twice"),
    ({"discount_curve": [POINT | {"time": -1.0}]}, "row 1.*at least 0"),
    ({"discount_curve": [POINT | {"discount_factor": 0.9}]}, "row 1.*beside zero_rate"),
    ({"discount_curve": [POINT, {"time": 0.0, "discount_factor": 0.9}]}, "row 2.*must be 1 at time 0"),
    ({"discount_curve": [POINT | {"time": 0.0}]}, "no point after time 0"),
    ({"obligors": [LOAN | {"pd": None} | STOCK], "discount_curve": [POINT]}, "row 1.*rate of its own"),
    ({"contracts": [BOND], "discount_curve": [POINT]}, "row 1.*rate of its own"),
    (
        {"obligors": (), "pools": [POOL], "discount_curve": [POINT]}
        | {"tranches": [TRANCHE | {"option_expiry": 1.0, "running_spread": 0.01}]},
        "row 1.*needs a constant rate",
    ),
]


@pytest.mark.parametrize(("inputs", "message"), REFUSALS)
def test_refusals(inputs, message):
    with pytest.raises(riskbatch.InputError, match=message):
        riskbatch.run(job(**inputs))


def test_the_logarithm_of_the_discount_factor_is_linear_and_keeps_its_last_slope():
    factors = Discount((1.0, 3.0), (0.02, -0.02))(np.array([0, 0.5, 1, 2, 5]))
    np.testing.assert_allclose(factors, np.exp([0, -0.01, -0.02, 0, 0.06]))


@pytest.mark.parametrize("book", [{"obligors": [SWAP]}, {"obligors": (), "pools": [POOL]}])
def test_a_flat_curve_is_the_flat_rate(book):
    curve = [{"time": 2.0, "discount_factor": np.exp(-0.06)}, {"date": TODAY, "discount_factor": 1.0}, POINT]
    flat = riskbatch.run(job({"rate": 0.03}, tranches=[TRANCHE], **book))
    curved = riskbatch.run(job(tranches=[TRANCHE], discount_curve=curve, **book))
    for name in ("protection_leg", "annuity"):
        assert cells(curved, "tranche_prices", name) == pytest.approx(cells(flat, "tranche_prices", name), rel=1e-12)
    assert cells(flat, "tranche_prices", "weighted_average_life") == [None]
    free = riskbatch.run(job(tranches=[TRANCHE], **book))
    assert cells(free, "tranche_prices", "weighted_average_life") == cells(free, "tranche_prices", "annuity")


def test_a_fit_to_swaps_uses_the_curve_that_the_bootstrap_uses():
    curve = [POINT, {"time": 3.0, "zero_rate": 0.2}]
    quote = {"obligor_id": "a", "quote_type": "cds_spread", "maturity": 3.0, "value": 0.3}
    loan = {"obligor_id": "a", "exposure": 1.0, "lgd": 0.6}
    fit = job(obligors=[loan], quotes=[quote], discount_curve=curve)
    fitted = riskbatch.calibrate(fit | {"calibration": {"model": "hazard", "free": ["hazard_rate"]}})
    [hazard_rate] = cells(fitted, "fitted_obligors", "hazard_rate")
    booted = riskbatch.run(job(obligors=[loan | {"cds_spread_3y": 0.3}], discount_curve=curve))
    assert cells(booted, "summary", "expected_loss") == pytest.approx([-0.6 * np.expm1(-3 * hazard_rate)], rel=1e-6)


def shock(target, operation, value, **filters):
    return {"scenario": "s", "target": target, "operation": operation, "value": str(value), **filters}


ABROAD = [TWO[0] | {"currency": "usd", "undrawn": 40.0, "ccf": 0.5}, TWO[1] | {"currency": "EUR"}]
BASE = {"obligors": ABROAD, "fx_rates": [USD, {"currency": "EUR", "fx_rate": 1.0}], "tranches": [TRANCHE]}
BASE["discount_curve"] = [{"time": 0.0, "discount_factor": 1.0}, POINT, {"time": 2.0, "discount_factor": np.exp(-0.1)}]


@pytest.mark.parametrize(
    ("shocks", "by_hand"),
    [
        ([shock("fx_rate", "scale", 2)], {"fx_rates": [USD | {"fx_rate": 1.8}]}),
        ([shock("exposure", "set", 7, currency="eur")], {"obligors": [ABROAD[0], ABROAD[1] | {"exposure": 7.0}]}),
        ([shock("ccf", "scale", 2)], {"obligors": [ABROAD[0] | {"ccf": 1.0}, ABROAD[1]]}),
        (
            [shock("maturity_date", "set", "2027-01-31"), shock("maturity", "shift", 1)],
            {"obligors": [loan | {"maturity": 2.0} for loan in ABROAD]},
        ),
        (
            [shock("zero_rate", "shift", 0.01)],
            {"discount_curve": [{"time": 1.0, "zero_rate": 0.04}, {"time": 2.0, "zero_rate": 0.06}]},
        ),
        (
            [shock("discount_factor", "scale", np.exp(-0.02))],
            {"discount_curve": [{"time": 1.0, "zero_rate": 0.05}, {"time": 2.0, "zero_rate": 0.06}]},
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_shock_gives_the_book_edited_by_hand(shocks, by_hand):
    shocked, edited = riskbatch.run(job(**BASE, scenarios=shocks)), riskbatch.run(job(**BASE | by_hand))
    assert cells(shocked, "summary", "exposure")[0] == pytest.approx(0.9 * 120 + 100)
    for table, name in (("summary", "expected_loss"), ("tranche_prices", "annuity")):
        assert cells(shocked, table, name, "s") == pytest.approx(cells(edited, table, name), rel=1e-9)


@pytest.mark.parametrize(
    ("inputs", "shocks", "message"),
    [
        (BASE, shock("market.rate", "set", 0), "shock zero_rate"),
        (BASE, shock("market.date", "set", "2027-01-01"), "cannot be shocked"),
        (BASE, shock("maturity_date", "shift", 1), "use set"),
        (BASE, shock("maturity_date", "set", "2020-01-01"), "not after market.date"),
        ({"market": {}}, shock("undrawn", "set", 1), "not read without market.date"),
    ],
)
def test_refused_shocks(inputs, shocks, message):
    with pytest.raises(riskbatch.InputError, match=message):
        riskbatch.run(job(**inputs, scenarios=[shocks]))


def test_a_schedule_warns_of_what_it_overrides():
    with pytest.warns() as caught:
        riskbatch.run(
            job(
                obligors=[LINEAR | {"maturity": 5.0}],
                schedules=[STEP | {"time": 4.0}],
                scenarios=[shock("exposure", "scale", 2)],
            )
        )
    text = "\n".join(str(warning.message) for warning in caught)
    assert "is not used, as the loan has rows in `schedules`" in text
    assert "UNSHOCKED (1 loan(s) whose later balances are in schedules" in text


def test_a_pair_runs_to_the_last_maturity_of_each_firm():
    firm = {"model": "black_cox", "asset_value": 150.0, "default_barrier": 100.0, "drift": 0.06, "volatility": 0.25}
    firm |= {"exposure": 1.0, "lgd": 0.5}
    pairs = [{"pair_id": "ab", "first_id": "a", "second_id": "b", "correlation": 0.4}]
    plain = [firm | {"obligor_id": name, "loan_id": "1", "maturity": 2.0} for name in "ab"]
    dated = [plain[0] | {"maturity": None, "maturity_date": date(2028, 1, 31)}, plain[1]]
    dated.append(plain[1] | {"loan_id": "2", "maturity": 1.0})
    first, second = (riskbatch.run(job(obligors=rows, pairs=pairs))["pair_defaults"] for rows in (plain, dated))
    assert first == second


def run_tape(folder, text, **keys):
    (folder / "tape.csv").write_text(text)
    return riskbatch.run(
        {"inputs": {"obligors": str(folder / "tape.csv")}, "dependence": {"copula": "independent"}} | keys
    )


def test_an_obligor_defaults_once_and_loses_the_loans_that_still_run(tmp_path):
    tape = "obligor_id,loan_id,exposure,lgd,pd,maturity\nBirch,L1,400,0.5,0.04,0.5\nBirch,L2,600,0.5,0.04,3\n"
    results = run_tape(tmp_path, tape, measures={"levels": [0.95, 0.97, 0.99]})
    assert cells(results, "summary", "expected_loss") == pytest.approx([16.04082], abs=1e-5)
    assert cells(results, "risk", "value_at_risk") == pytest.approx([0, 300, 500])
    assert cells(results, "loss_distribution", "probability") == pytest.approx([0.96, 0.0197959, 0.0202041], abs=1e-7)


@pytest.mark.parametrize(
    ("rows", "today", "years", "undated", "dated"),
    [
        ("Ash,1000,0.5,0.02,2027-06-30\nElm,2000,0.5,0.02,2028-06-29\n", "2026-06-30", 5, 144.119, 49.6),
        (
            "A,1e6,0.5,0.01,2027-06-30\nB,1e6,0.5,0.01,2027-12-31\n",
            "2026-12-31",
            10,
            95_618,
            5e5 * (1.01 - 0.99 ** (181 / 365)),
        ),
    ],
)
def test_maturity_dates_warn_until_the_job_has_a_date(tmp_path, rows, today, years, undated, dated):
    tape, horizon = "obligor_id,exposure,lgd,pd,Maturity Date\n" + rows, {"years": years}
    with pytest.warns(UserWarning, match="Maturity Date.*market.date"):
        results = run_tape(tmp_path, tape, horizon=horizon)
    assert cells(results, "summary", "expected_loss") == pytest.approx([undated], rel=1e-5)
    results = run_tape(tmp_path, tape, horizon=horizon, market={"date": today})
    assert cells(results, "summary", "expected_loss") == pytest.approx([dated], rel=1e-9)
