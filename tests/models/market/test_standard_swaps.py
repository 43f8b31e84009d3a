"""Model `cds` under the standard contract: against its plain twin, its table of prices, and its refusals."""

from datetime import date, timedelta

import numpy as np
import pytest

import riskbatch
from riskbatch.job.settings import Settings
from riskbatch.models.curves import model_curves
from riskbatch.models.market.cds import CDS, bootstrap, with_spreads_raised
from riskbatch.models.market.standard_contract import maturity_dates, schedule_to
from riskbatch.models.model import Context
from tests.calibration.jobs import job
from tests.models.market import plain_swaps

TODAY = date(2026, 10, 7)
ISDA = {"market": {"date": TODAY, "rate": 0.03}, "pricing": {"convention": "isda"}}
NAME = {"obligor_id": "a", "exposure": 1.0, "recovery": 0.4}


def run(obligors, inputs=None, **settings):
    settings = ISDA | {"dependence": {"copula": "independent"}} | settings
    return riskbatch.run(job({"obligors": obligors} | (inputs or {}), **settings))


def test_every_trade_date_of_two_years_has_the_plain_schedule():
    for today in (date(2026, 1, 1) + timedelta(days) for days in range(730)):
        maturity = maturity_dates(np.array([1.25]), today)[0].item()
        assert maturity == plain_swaps.maturity_of(today, 15)
        schedule, days = schedule_to((maturity - today).days / 365, today), plain_swaps.coupon_days(today, maturity)
        assert np.rint(365 * schedule.payments).tolist() == [(day - today).days for day in days[1:]]
        assert round(360 * schedule.elapsed) == (today - days[0]).days + 1


@pytest.mark.filterwarnings("ignore:.*above 10,000 bp")
@pytest.mark.parametrize("seed", range(12))
def test_quotes_made_from_known_hazard_rates_give_those_back(seed):
    random = np.random.default_rng(seed)
    today, recovery = TODAY + timedelta(int(random.integers(1500))), random.uniform(0, 0.8)
    months, points = np.sort(random.choice([6, 9, 12, 24, 36, 60], 3, replace=False)), np.array([40, 300, 1000]) / 365
    exponents = points * random.uniform(-0.02, 0.06, 3)
    maturities = [plain_swaps.maturity_of(today, int(tenor)) for tenor in months]
    knots = np.array([(maturity - today).days for maturity in maturities]) / 365
    rates = random.choice([1e-3, 0.03, 1.0]) * random.uniform(0.2, 2, 3)
    survival = plain_swaps.log_linear(knots, np.cumsum(rates * np.diff(knots, prepend=0)))
    discount = plain_swaps.log_linear(points, exponents)
    protection, annuity, elapsed = np.transpose(
        [plain_swaps.legs(today, day, discount, lambda t: (recovery - 1) * survival(t), survival) for day in maturities]
    )
    row = NAME | {"recovery": recovery, "cds_coupon": 0.05}
    for tenor, spread, upfront in zip(months, protection / annuity, protection - 0.05 * annuity, strict=True):
        row |= {f"cds_spread_{tenor}m": spread} if random.random() < 0.5 else {f"cds_upfront_{tenor}m": upfront}
    curve = [{"time": time, "discount_factor": discount(time)} for time in points]
    settings = {"market": {"date": today}, "horizon": {"years": 6, "step": 0.5}, "output": {"exit_curves": True}}
    results = run([row], {"discount_curve": curve}, **settings)
    prices, curves = results["cds_prices"].to_pydict(), results["exit_curves"].to_pydict()
    assert prices["maturity_date"] == maturities
    assert prices["annuity"] == pytest.approx(annuity, abs=1e-9)
    assert prices["upfront"] == pytest.approx(protection - 0.05 * annuity, abs=1e-9)
    assert prices["accrued"] == pytest.approx(0.05 * elapsed, abs=1e-15)
    assert curves["default_probability"] == pytest.approx(1 - survival(np.array(curves["time"])), abs=1e-8)


@pytest.mark.parametrize("spread", [0.0, 1e-12, 1e-6])
def test_small_spreads_keep_their_digits_and_no_coupon_gives_no_upfront(spread):
    [row] = run([NAME | {"cds_spread_5y": spread}])["cds_prices"].to_pylist()
    assert row["par_spread"] == pytest.approx(spread, rel=1e-12, abs=0)
    assert (row["upfront"], row["accrued"]) == (None, None)


def test_only_cds_obligors_of_sound_portfolios_have_prices():
    rows = [
        NAME | {"portfolio_id": "bad", "cds_spread_1y": 0.05, "cds_spread_5y": 0.001},
        NAME | {"portfolio_id": "mixed", "obligor_id": "b", "cds_spread_5y": 0.02, "cds_spread_1y": 0.01},
        NAME | {"portfolio_id": "mixed", "hazard_rate": 0.01},
    ]
    with pytest.warns(UserWarning, match="reject"):
        prices = run(rows, output={"on_error": "reject"})["cds_prices"]
    assert prices.select(["portfolio_id", "obligor_id", "tenor"]).to_pydict() == {
        "portfolio_id": ["mixed"] * 2,
        "obligor_id": ["b"] * 2,
        "tenor": [1, 5],
    }


def test_raising_spreads_raises_the_par_spread_of_an_upfront_too():
    context = Context(Settings(**ISDA))
    cells = {"cds_spread_1y": [0.01, 0.02], "cds_spread_5y": [np.nan, 0.03], "cds_upfront_5y": [0.04, np.nan]}
    parameters = {
        name: np.array(own) for name, own in (cells | {"cds_coupon": [0.01] * 2, "recovery": [0.4] * 2}).items()
    }
    raised = with_spreads_raised(parameters, 1e-4, context)
    before, after = (np.divide(*bootstrap(own, context).legs) for own in (parameters, raised))
    assert after[~np.isnan(after)] - before[~np.isnan(before)] == pytest.approx([1e-4] * 4, rel=1e-9)
    assert model_curves(CDS, raised, np.ones((2, 1)), context).errors == []


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"cds_upfront_5y": 0.02}, "cds_upfront_5y, value 0.02: needs the coupon"),
        ({"cds_upfront_5y": 0.02, "cds_spread_60m": 0.01, "cds_coupon": 0.01}, "beside a cds_spread of the same tenor"),
        ({"cds_upfront_5y": 2.5, "cds_coupon": 0.01}, r"value 2.5: .* from -0.0486\d+ to 0.600\d+; .*percent"),
        ({"cds_upfront_5y": -0.05, "cds_coupon": 0.01}, r"value -0.05: is met by no hazard rate .* from -0.0486"),
        ({"cds_upfront_5y": 0.02, "cds_coupon": 100.0}, "cds_coupon, value 100.0: is 100% a year or more"),
        ({"cds_spread_4m": 0.02}, r"0.25 years \(to 2027-03-20\) or 0.5 years \(to 2027-06-20\)"),
        ({"cds_spread_1y": 0.05, "cds_spread_5y": 0.001}, "cds_spread_5y, value 0.001: is too low"),
        ({"cds_spread_1y": 0.01, "cds_spread_5y": 120.0}, "is too high .* looks like basis points"),
        ({"model": "cds", "cds_coupon": 0.01}, "needs some tenor"),
    ],
)
def test_refusals(cells, message):
    with pytest.raises(riskbatch.InputError, match=message) as refusal:
        run([NAME | cells])
    assert len(refusal.value.problems) == 1


def test_the_trade_date_is_needed_and_a_swap_outlasts_the_next_day():
    with pytest.raises(riskbatch.InputError, match=r"needs market\.date"):
        run([NAME | {"cds_spread_5y": 0.01}], market={})
    with pytest.raises(riskbatch.InputError, match=r"ends on 2026-03-20, .* the first ends on 2026-06-20"):
        run([NAME | {"cds_spread_3m": 0.01}], market={"date": "2026-03-19"})


def test_under_other_conventions_the_new_columns_only_warn():
    row, settings = NAME | {"cds_spread_5y": 0.01}, {"pricing": {}}
    with pytest.warns(UserWarning, match='is not read without pricing.convention = "isda"'):
        results = run([row | {"cds_upfront_3y": "par", "cds_coupon": -1.0}], **settings)
    assert results["summary"].equals(run([row], **settings)["summary"])
    assert "cds_prices" not in results


def test_a_scenario_cannot_take_the_convention_from_under_an_upfront():
    shock = {"scenario": "s", "target": "pricing.convention", "operation": "set", "value": "midpoint"}
    with pytest.raises(riskbatch.InputError, match=r"scenario 's'.* is a quote only under"):
        run([NAME | {"cds_upfront_5y": 0.02, "cds_coupon": 0.01}], {"scenarios": [shock]})
