"""Tranches under the standard contract: of obligors and pools, from base correlations, and in calibration."""

from datetime import date

import numpy as np
import pytest

import riskbatch
from tests.calibration.jobs import BOOK, BOUNDS, calibrate, column, job, tranches
from tests.models.market import plain_swaps

TODAY = date(2026, 10, 7)
MARKET = {"market": {"date": TODAY, "rate": 0.03}, "pricing": {"convention": "isda"}}
GAUSSIAN = {"copula": "gaussian", "correlation": 0.3}
INDEX = {"tranche_id": "index", "attachment": 0.0, "detachment": 1.0, "maturity": 5.0, "running_spread": 0.05}
POOL = {"portfolio_id": "p", "model": "birth", "names": 30, "recovery": 0.4, "base_intensity": 0.9, "contagion": 0.15}
POOL |= {"clock_start": 1.0, "clock_level": 0.6, "clock_reversion": 0.9, "clock_volatility": 0.7}
CURVE = [
    {"maturity": years, "detachment": top, "base_correlation": 0.2 + 0.4 * top + 0.01 * years}
    for years in (3.0, 5.0)
    for _, top in BOUNDS[:-1]
]


def prices(inputs, **settings):
    settings = MARKET | {"horizon": {"years": 5.25, "step": 5.25}} | settings
    settings = settings if "pools" in inputs else {"dependence": GAUSSIAN} | settings
    return {row["tranche_id"]: row for row in riskbatch.run(job(inputs, **settings))["tranche_prices"].to_pylist()}


def in_cents():
    random = np.random.default_rng(3)
    return [
        {"obligor_id": str(name), "exposure": round(random.lognormal(12), 2), "lgd": round(random.uniform(0.2, 0.7), 2)}
        | {"cds_spread_5y": random.uniform(0.004, 0.04), "maturity_date": date(2029 + name % 5, 5, 17)}
        | {"amortisation": "linear", "payments_per_year": 2}
        for name in range(12)
    ]


@pytest.mark.parametrize("today", [TODAY, date(2026, 6, 19), date(2026, 12, 20), date(2027, 3, 21)])
def test_the_index_has_the_plain_legs_of_its_interpolated_curves(today):
    maturity, points = plain_swaps.maturity_of(today, 24), np.array([50, 400]) / 365
    discount = plain_swaps.log_linear(points, points * [-0.01, 0.04])
    ends = [0, *((day - today).days - 1 for day in plain_swaps.coupon_days(today, maturity)[1:-1])]
    ends = np.array([*ends, (maturity - today).days]) / 365
    lost, left = 0.6 * 0.5 * -np.expm1(-0.2 * ends), np.exp(-0.2 * ends)
    shares = (lambda times, values=values: np.interp(times, ends, values) for values in (lost, left))
    protection, annuity, elapsed = plain_swaps.legs(today, maturity, discount, *shares)
    inputs = {
        "obligors": [{"obligor_id": "a", "exposure": 1, "lgd": 0.6, "hazard_rate": 0.1, "prepay_rate": 0.1}],
        "tranches": [INDEX | {"maturity": 2.0}],
        "discount_curve": [{"time": time, "discount_factor": discount(time)} for time in points],
    }
    row = prices(inputs, market={"date": today})["index"]
    expected = {"protection_leg": protection, "annuity": annuity, "upfront": protection - 0.05 * annuity}
    expected |= {"accrued": 0.05 * elapsed, "maturity": ends[-1], "weighted_average_life": np.trapezoid(left, ends)}
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "inputs",
    [{"obligors": BOOK}, {"obligors": in_cents()}, {"pools": [POOL]}, {"obligors": BOOK, "base_correlations": CURVE}],
    ids=["equal", "dated in cents", "pool", "base correlations"],
)
def test_tranches_add_up_to_the_index(inputs):
    rows = prices(inputs | {"tranches": [*tranches(), INDEX]})
    index, widths = rows.pop("index"), np.array([row["detachment"] - row["attachment"] for row in rows.values()])
    for name in ("protection_leg", "annuity", "upfront", "accrued", "weighted_average_life"):
        assert widths @ [row[name] for row in rows.values()] == pytest.approx(index[name], rel=1e-8)


def test_one_name_differs_from_its_swap_by_the_interpolation_alone():
    name = {"obligor_id": "a", "exposure": 1, "lgd": 0.6, "cds_spread_5y": 0.1}
    assert prices({"obligors": [name], "tranches": [INDEX]})["index"]["par_spread"] == pytest.approx(0.1, rel=2e-4)


def test_the_step_plays_no_part_and_a_tenor_is_its_date():
    by_date = {name: cell for name, cell in tranches()[1].items() if name != "maturity"}
    deals = tranches()[1:2], [by_date | {"maturity_date": date(2031, 12, 20)}]
    first, second = (
        prices({"obligors": BOOK, "tranches": deal}, horizon={"years": 6, "step": step})["0.03/5.0"]
        for deal, step in zip(deals, (6, 0.4), strict=True)
    )
    assert first["upfront"] == pytest.approx(second["upfront"], abs=first["upfront_error"] + second["upfront_error"])


def quotes_of(rows, deal):
    terms = ("attachment", "detachment", "maturity", "running_spread")
    return [
        {name: own[name] for name in terms} | {"quote_type": "upfront", "value": rows[own["tranche_id"]]["upfront"]}
        for own in deal
    ]


def test_base_correlations_come_back_from_their_own_upfronts():
    deal = tranches((3.0, 5.0), BOUNDS[:-1])
    quotes = quotes_of(prices({"obligors": BOOK, "tranches": deal, "base_correlations": CURVE}), deal)
    fitted = calibrate({"obligors": BOOK, "quotes": quotes}, "base_correlation", settings=MARKET)
    for name in ("maturity", "base_correlation"):
        expected = [point[name] for point in CURVE]
        assert column(fitted, "fitted_base_correlations", name) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("inputs", "model", "free", "truth"),
    [({"obligors": BOOK}, "gaussian", "correlation", 0.3), ({"pools": [POOL]}, "birth", "contagion", 0.15)],
)
def test_a_model_comes_back_from_its_own_upfronts(inputs, model, free, truth):
    quotes = quotes_of(prices(inputs | {"tranches": tranches()}), tranches())
    fitted = calibrate(inputs | {"quotes": quotes}, model, [free], MARKET, starts={free: 0.5})
    assert column(fitted, "fit_parameters", "value") == pytest.approx([truth], abs=1e-5)


@pytest.mark.parametrize("portfolio", [{"obligors": BOOK}, {"pools": [POOL]}], ids=["obligors", "pools"])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"maturity": None}, "column maturity: is missing; a standard contract needs its tenor"),
        ({"maturity": 4.9}, r"take 4.75 years \(to 2031-09-20\) or 5 years \(to 2031-12-20\)"),
        ({"maturity": 1e300}, "is no multiple of 3 months"),
        ({"maturity": 5.25}, r"is a tenor that ends after the horizon .* set horizon.years = 5.4548"),
        ({"maturity": None, "maturity_date": date(2030, 7, 1)}, "take 2030-06-20 or 2030-09-20"),
        ({"maturity": None, "maturity_date": date(2026, 10, 8)}, "the first ends on 2026-12-20"),
        ({"option_expiry": 1.0}, "option_expiry, value 1.0: cannot be priced under"),
    ],
)
def test_refusals(portfolio, cells, message):
    with pytest.raises(riskbatch.InputError, match=message):
        prices(portfolio | {"tranches": [INDEX | cells]})


def test_refusals_of_curves_quotes_and_a_missing_date():
    with pytest.raises(riskbatch.InputError, match=r"base_correlations .* is no multiple of 3 months"):
        prices({"obligors": BOOK, "tranches": [INDEX], "base_correlations": [CURVE[0] | {"maturity": 5.2}]})
    with pytest.raises(riskbatch.InputError, match=r"needs market\.date"):
        prices({"pools": [POOL], "tranches": [INDEX]}, market={})
    quote = INDEX | {"quote_type": "spread", "value": 0.01}
    with pytest.raises(riskbatch.InputError, match=r"quotes .* is no multiple of 3 months"):
        calibrate({"obligors": BOOK, "quotes": [quote | {"maturity": 5.2}]}, "gaussian", ["correlation"], MARKET)
    with pytest.raises(riskbatch.InputError, match=r"needs market\.date"):
        calibrate({"obligors": BOOK, "quotes": [quote]}, "gaussian", ["correlation"], MARKET | {"market": {}})
    swap = {"obligor_id": "1", "quote_type": "cds_spread", "maturity": 5.0, "value": 0.01}
    with pytest.raises(riskbatch.InputError, match="cannot be fitted under"):
        calibrate({"obligors": BOOK, "quotes": [swap]}, "hazard", ["hazard_rate"], MARKET)
