"""Whole jobs under CreditRisk+: what they give, and what they refuse."""

from pathlib import Path

import numpy as np
import pytest

import riskbatch
from riskbatch.portfolio.distributions import distribution
from tests.reference_cases import as_table
from tests.shared_data import shared_file

BOOK = [
    {
        "obligor_id": f"n{at}",
        "exposure": 10.0 * (1 + at % 7),
        "lgd": 0.5,
        "pd": 0.002 * (1 + at),
        "sector": "ab"[at % 2],
    }
    for at in range(20)
]
PLUS = {"copula": "creditrisk_plus", "factor_variance": 0.5, "factor_columns": ["sector"]}
VARIANCE = {"factor": "a", "variance": 1.0}
LINEAR = {"amortisation": "linear", "payments_per_year": 4, "maturity": 2.0}
THERE_AND_BACK = [{"obligor_id": "n0", "time": time, "exposure": owed} for time, owed in ((0.2, 5.0), (0.4, 10.0))]
DATED = {"market": {"date": "2026-03-20"}}


def run(dependence=(), obligors=BOOK, sections=(), **inputs):
    tables = {name: as_table(rows) for name, rows in {"obligors": obligors, **inputs}.items()}
    dependence = {key: value for key, value in (PLUS | dict(dependence)).items() if value is not None}
    return riskbatch.run({"inputs": tables, "dependence": dependence, **dict(sections)}, workers=0)


def shortfalls(results, **where):
    rows = results["risk"].to_pylist()
    return [row["expected_shortfall"] for row in rows if where.items() <= row.items()]


def test_the_book_of_gcpm_gives_its_values_at_risk():
    variances = [{"factor": name, "variance": variance} for name, variance in zip("ABC", (0.2, 0.3, 0.4), strict=True)]
    inputs = {"obligors": shared_file("books/gcpm.parquet"), "factor_variances": as_table(variances)}
    dependence = {"copula": "creditrisk_plus", "factor_columns": ["sector"]}
    risk = riskbatch.run({"inputs": inputs, "dependence": dependence}, workers=0)["risk"]
    assert risk["value_at_risk"].to_pylist()[1:] == pytest.approx([249.20e6, 303.35e6], rel=1e-3)


def test_a_date_does_not_depend_on_the_others_and_has_no_law_of_the_notional():
    results = run(sections={"horizon": {"years": 2, "step": 1}, "output": {"distributions": "all"}})
    assert shortfalls(results, time=1.0) == pytest.approx(shortfalls(run()), rel=1e-12)
    assert set(results["loss_distribution"]["time"].to_pylist()) == {1, 2}
    assert not results.manifest["tables"].get("notional_distribution", {}).get("rows")


def test_a_scenario_or_a_portfolios_row_gives_what_the_changed_job_gives():
    shock = {"operation": "scale", "value": "2"}
    shocks = [shock | {"scenario": t, "target": t} for t in ("dependence.factor_variance", "factor_variances.variance")]
    results, wider = run(scenarios=shocks, factor_variances=[VARIANCE]), shortfalls(run({"factor_variance": 1.0}))
    assert shortfalls(results, scenario="dependence.factor_variance") == pytest.approx(wider)
    doubled = run(factor_variances=[VARIANCE | {"variance": 2.0}])
    assert shortfalls(results, scenario="factor_variances.variance") == pytest.approx(shortfalls(doubled))
    own = [{"portfolio_id": "all", "copula": "creditrisk_plus", "factor_variance": 1.0}]
    assert shortfalls(run({"copula": "independent", "factor_variance": None}, portfolios=own)) == pytest.approx(wider)


@pytest.mark.parametrize("giant", [0.0, 1e7])
def test_the_law_and_the_shares_of_a_book_in_cents_agree_with_its_figures(giant):
    book = [row | {"exposure": round(row["exposure"] * 1234.567 + at / 7, 2)} for at, row in enumerate(BOOK)]
    book += [
        BOOK[0] | {"obligor_id": "giant", "exposure": giant, "pd": 1e-5},
        BOOK[0] | {"obligor_id": "lost", "pd": 1.0},
    ]
    results = run(obligors=book, sections={"measures": {"contributions": True}})
    law = distribution(*(results["loss_distribution"][name] for name in ("loss", "probability")))
    assert law.mean() == pytest.approx(results["summary"]["expected_loss"][0].as_py(), rel=5e-3)
    for name in ("value_at_risk", "expected_shortfall"):
        figures = results["risk"][name].to_numpy()
        np.testing.assert_allclose(results["contributions"][name].to_numpy().reshape(3, -1).sum(axis=1), figures)
        np.testing.assert_allclose([getattr(law, name)(level) for level in (0.95, 0.99, 0.999)], figures, rtol=3e-3)


@pytest.mark.parametrize(("pd", "quantile", "shortfall"), [(0.0, 0, 0), (1.0, 5, 5), (1e-9, 0, 5e-6)])
def test_a_book_with_little_or_nothing_left_to_chance(pd, quantile, shortfall):
    risk = run(obligors=[BOOK[0] | {"pd": pd}], sections={"measures": {"contributions": True}})["risk"].to_pylist()[-1]
    assert (risk["value_at_risk"], risk["expected_shortfall"]) == pytest.approx((quantile, shortfall))


def test_a_loan_that_repays_is_found_before_anything_is_computed(monkeypatch):
    monkeypatch.delattr("riskbatch.portfolio.computing.Assembly")
    with pytest.raises(riskbatch.InputError, match=r"row 1.*balance that changes"):
        run(obligors=[BOOK[0] | LINEAR], sections=DATED)


def test_loans_that_are_owed_until_the_horizon_lose_as_one():
    loans = [row | {"loan_id": str(years), "maturity": years} for row in BOOK for years in (1.0, 3.0)]
    doubled = [row | {"exposure": 2 * row["exposure"]} for row in BOOK]
    assert shortfalls(run(obligors=loans, sections=DATED)) == pytest.approx(shortfalls(run(obligors=doubled)))


def test_a_bullet_that_matures_before_the_horizon_is_computed():
    early = run(obligors=[row | {"maturity": 0.5} for row in BOOK], sections=DATED)
    assert shortfalls(early) == pytest.approx(shortfalls(run(sections={"horizon": {"years": 0.5}})))


def test_the_example_runs_on_workers(tmp_path):
    job = Path(__file__).parents[3] / "jobs" / "creditrisk-plus" / "job.toml"
    results = riskbatch.run(job, out=tmp_path / "out", workers=1)
    assert shortfalls(results, scenario="base")[-1] < shortfalls(results, scenario="volatile")[-1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"obligors": [row | {"correlation": 0.2} for row in BOOK]}, "correlation.*is not used"),
        ({"factor_variances": [VARIANCE | {"factor": "A"}]}, "does not get the variance of 'A'"),
        ({"factor_variances": [VARIANCE], "dependence": {"factor_columns": None}}, "`factor_variances` is not used"),
    ],
)
def test_warnings(keys, message):
    with pytest.warns(UserWarning, match=message):
        run(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tranches": [{"tranche_id": "t", "attachment": 0.0, "detachment": 0.1}]}, "cannot price tranches"),
        ({"obligors": [BOOK[0] | {"lgd_std": 0.1}]}, "row 1.*lgd_std.*takes LGDs as fixed"),
        ({"sections": {"method": {"name": "simulation"}}}, "'simulation' cannot compute creditrisk_plus"),
        ({"sections": {"method": {"name": "large_pool"}}}, "'large_pool' cannot compute creditrisk_plus"),
        ({"factors": [{"label": "a", "a": 1.0}]}, "cannot use the input `factors`"),
        (
            {"factors": [{"label": "a", "a": 1.0}], "portfolios": [{"portfolio_id": "all", "factor_variance": 1.0}]},
            "cannot use the input `factors`",
        ),
        ({"dependence": {"factor_variance": -1}}, "factor_variance.*from 0"),
        ({"dependence": {"factor_variance": "high"}}, "factor_variance.*must be a number"),
        ({"dependence": {"factor_variance": None, "factor_columns": None}}, "factor_variance is missing"),
        ({"dependence": {"factor_variance": None}, "factor_variances": [VARIANCE]}, "row 2.*'b'.*without a variance"),
        ({"factor_variances": [VARIANCE, VARIANCE]}, "row 2.*is repeated"),
        ({"dependence": {"factor_weights": [1.1]}}, "add up to more than 1"),
        ({"loadings": [{"obligor_id": "n3", "factor": "a", "weight": -0.1}]}, "row 1.*weight.*below 0"),
        ({"schedules": THERE_AND_BACK, "sections": DATED}, "row 1.*balance that changes"),
        ({"obligors": [BOOK[0], BOOK[1] | LINEAR], "sections": DATED}, "row 2.*balance that changes"),
        (
            {"dependence": {"copula": "independent", "factor_variance": None}, "factor_variances": [VARIANCE]},
            "needs dep",
        ),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(riskbatch.InputError, match=message):
        run(**keys)
