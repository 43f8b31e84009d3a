"""Nth-to-default swaps: against closed forms, by both methods, and what is refused."""

from datetime import date

import numpy as np
import pytest

import riskbatch
from tests.calibration.jobs import job
from tests.portfolio.tranches.test_standard_tranches import GAUSSIAN, POOL

HAZARDS = [0.01, 0.02, 0.04, 0.07, 0.1]
NAMES = [
    {"obligor_id": str(name), "exposure": 1234.56, "lgd": 0.6, "hazard_rate": hazard, "sector": "ab"[name % 2]}
    for name, hazard in enumerate(HAZARDS)
]
SWAPS = [{"tranche_id": f"nth{n}", "nth_to_default": n, "running_spread": 0.01} for n in range(1, 6)]
INDEX = {"tranche_id": "index", "attachment": 0.0, "detachment": 1.0, "running_spread": 0.01}


def prices(obligors=NAMES, tranches=SWAPS, inputs=None, **settings):
    settings = {"horizon": {"years": 3, "step": 1}, "market": {"rate": 0.03}, "dependence": GAUSSIAN} | settings
    tables = {"obligors": obligors, "tranches": tranches} | (inputs or {})
    return riskbatch.run(job({name: rows for name, rows in tables.items() if rows}, **settings))["tranche_prices"]


def changed(**cells):
    return [*NAMES[:-1], NAMES[-1] | cells]


@pytest.mark.parametrize("lgd", [0.0, 0.6, 1.0])
def test_the_first_of_independent_names_is_one_name_with_all_their_hazard(lgd):
    names = [name | {"lgd": lgd} for name in NAMES]
    [first] = prices(names, SWAPS[:1], dependence={"copula": "independent"}).to_pylist()
    [alone] = prices([names[0] | {"hazard_rate": sum(HAZARDS)}], [INDEX]).to_pylist()
    assert (first["attachment"], first["detachment"], first["nth_to_default"]) == (None, None, 1)
    for name in ("protection_leg", "annuity", "upfront", "expected_loss_fraction"):
        assert first[name] == pytest.approx(alone[name], abs=1e-12)


def test_with_full_correlation_the_nth_default_is_that_of_the_nth_riskiest_name():
    lost = prices(dependence=GAUSSIAN | {"correlation": 1.0})["expected_loss_fraction"].to_numpy()
    assert lost == pytest.approx(-0.6 * np.expm1(-3 * np.array(HAZARDS[::-1])), rel=1e-9)


@pytest.mark.parametrize(
    "dependence",
    [
        GAUSSIAN,
        {"copula": "student_t", "correlation": 0.3, "degrees_of_freedom": 4},
        {"copula": "double_t", "correlation": 0.3, "factor_degrees_of_freedom": 4},
        {"copula": "gumbel", "theta": 1.5},
    ],
    ids=lambda dependence: dependence["copula"],
)
def test_all_baskets_add_up_to_the_names_and_simulation_agrees(dependence):
    exact = prices(tranches=[INDEX, *SWAPS], dependence=dependence)
    drawn = prices(tranches=[INDEX, *SWAPS], dependence=dependence, method={"name": "simulation", "paths": 100_000})
    for name in ("protection_leg", "annuity"):
        index, *baskets = exact[name].to_pylist()
        assert sum(baskets) == pytest.approx(5 * index, rel=1e-6)
        gaps = np.abs(drawn[name].to_numpy() - exact[name].to_numpy())
        assert (gaps <= 4 * drawn[f"{name}_error"].to_numpy() + 1e-7).all()


def test_simulated_errors_cover_over_many_seeds():
    exact = prices()["upfront"].to_numpy()
    runs = [prices(method={"name": "simulation", "paths": 20_000, "seed": seed}) for seed in range(30)]
    scores = np.array([(run["upfront"].to_numpy() - exact) / run["upfront_error"].to_numpy() for run in runs])
    assert 0.7 < np.sqrt((scores**2).mean()) < 1.35


def test_sectors_and_firms_are_simulated():
    method = {"paths": 50_000}
    apart = prices(dependence=GAUSSIAN | {"sector_correlation": 0.0}, method=method)["par_spread"].to_pylist()
    ends = [prices(dependence=GAUSSIAN | {"correlation": value})["par_spread"][0].as_py() for value in (0.3, 0.0)]
    assert ends[0] < apart[0] < ends[1]
    firm = {"obligor_id": "f", "exposure": 7.0, "lgd": 0.6, "count": 5, "model": "black_cox", "asset_value": 1.6}
    firms = [firm | {"default_barrier": 1.0, "drift": 0.03, "volatility": 0.25}]
    drawn = prices(firms, dependence={"copula": "structural", "correlation": 0.0}, method=method)
    gaps = drawn["upfront"].to_numpy() - prices(firms, dependence={"copula": "independent"})["upfront"].to_numpy()
    assert (np.abs(gaps) <= 4 * drawn["upfront_error"].to_numpy()).all()


@pytest.mark.filterwarnings("ignore:.*too few paths")
@pytest.mark.parametrize(
    "case",
    [
        {"obligors": [name | {"lgd_std": 0.2} for name in NAMES]},
        {"obligors": changed(maturity=2.0)},
        {"obligors": [*changed(exposure=1000.0, loan_id="a"), NAMES[-1] | {"exposure": 234.56, "loan_id": "b"}]},
        {"inputs": {"base_correlations": [{"portfolio_id": "all", "detachment": 0.1, "base_correlation": 0.9}]}},
        {"pricing": {"recovery_writes_down": False}},
    ],
    ids=["random lgd", "maturity at its end", "two loans", "base correlations", "no write-down"],
)
def test_what_leaves_a_basket_as_it_is(case):
    swaps = [swap | {"maturity": 2.0} for swap in SWAPS]
    expected = prices(tranches=swaps)["upfront"].to_numpy()
    assert prices(tranches=swaps, **case)["upfront"].to_numpy() == pytest.approx(expected, abs=1e-7)


DATED = {"market": {"date": date(2026, 10, 7)}}


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ({"tranches": [SWAPS[0] | {"nth_to_default": 6}]}, "is above the portfolio's number of names; give at most 5"),
        *(({"tranches": [SWAPS[0] | {"nth_to_default": n}]}, "a whole number from 1") for n in (0, 1.5, "first")),
        ({"tranches": [SWAPS[0] | {"attachment": 0.0}]}, "column detachment: is missing"),
        ({"tranches": [{"tranche_id": "a", "from": 0.0}]}, "column attachment: is missing; .* under `columns`"),
        ({"method": {"name": "large_pool"}}, "has no nth name"),
        ({"obligors": None, "inputs": {"pools": [POOL]}, "dependence": {}}, "cannot be priced on a pool"),
        ({"obligors": changed(exposure=1234.57)}, "row 5, id '4', column exposure, value 1234.57: differs"),
        ({"obligors": [name | {"exposure": 0.0} for name in NAMES]}, "column exposure, value 0.0: is 0"),
        ({"obligors": changed(lgd=0.5)}, "column lgd, value 0.5: differs"),
        ({"obligors": changed(prepay_rate=0.1)}, "lets the name prepay"),
        ({"obligors": changed(maturity=2.9)}, "ends a loan before the basket"),
        ({"obligors": changed(maturity=9.0, amortisation="linear", payments_per_year=1), **DATED}, "balance changes"),
        (
            {"obligors": changed(lgd_std=0.1), "dependence": GAUSSIAN | {"lgd_correlation": 0.3}},
            "remove lgd_correlation",
        ),
    ],
)
def test_refusals(case, message):
    with pytest.raises(riskbatch.InputError, match=message):
        prices(**case)


def test_a_portfolio_that_is_no_basket_is_rejected_alone():
    books = {"good": NAMES, "uneven": changed(lgd=0.5), "broken": changed(hazard_rate=-1.0)}
    rows = [name | {"portfolio_id": owner} for owner, names in books.items() for name in names]
    with pytest.warns(UserWarning, match="reject"):
        assert set(prices(rows, output={"on_error": "reject"})["portfolio_id"].to_pylist()) == {"good"}


def test_beside_bounds_the_column_only_warns():
    with pytest.warns(UserWarning, match="is not used beside attachment and detachment"):
        assert prices(tranches=[INDEX | {"nth_to_default": "no"}]).equals(prices(tranches=[INDEX]))
