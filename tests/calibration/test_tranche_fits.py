import tomllib
from pathlib import Path

import numpy as np
import pytest

import riskbatch
from tests.calibration.jobs import (
    BOOK,
    BOUNDS,
    FIVE_YEARS,
    MARKET,
    calibrate,
    column,
    job,
    middles,
    tranche_quotes,
    tranches,
)

EXAMPLE = Path(__file__).parents[2] / "jobs" / "cdx-pools"
POOL = {"portfolio_id": "p", "names": 30, "recovery": 0.4, "clock_start": 1.0}
BIRTH = {"base_intensity": 0.9, "contagion": 0.15, "clock_level": 0.6, "clock_reversion": 0.9, "clock_volatility": 0.7}
GAUSSIAN = {"copula": "gaussian", "correlation": 0.3}


@pytest.mark.parametrize(("model", "most"), [("birth", 6.56), ("birth_sv", 5.17), ("birth_level", 3.64)])
def test_the_high_yield_index_from_default_starts(model, most):
    example = tomllib.loads((EXAMPLE / "job.toml").read_text())
    inputs = {name: EXAMPLE / path for name, path in example.pop("inputs").items()}
    free = example.pop("calibration")["free"] + ["fast_v1", "slow_v2"] * (model != "birth")
    results = calibrate(inputs, model, free, example, restarts=0)
    (fit,), quotes = results["fits"].to_pylist(), results["quote_fits"].to_pylist()
    errors = [(q["model_value"] - (q["bid"] + q["ask"]) / 2) / (q["ask"] - q["bid"]) for q in quotes]
    assert len(errors) == 10
    assert fit["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert fit["rmse"] <= most
    assert fit["status"] == ("on_bound" if model == "birth_sv" else "converged")


@pytest.mark.filterwarnings("ignore:.*negative probabilities")
@pytest.mark.parametrize("model", ["birth", "birth_level", "birth_sv"])
def test_a_pool_recovers_its_prices_and_runs_as_it_is(model, tmp_path):
    truth = BIRTH if model == "birth" else BIRTH | {"fast_v1": 0.01, "slow_v2": -0.005}
    free = list(truth)[:5] if model == "birth" else ["base_intensity", "contagion", "fast_v1", "slow_v2"]
    deal = {"tranches": tranches((2.0, 5.0))}
    quotes = tranche_quotes({"pools": [POOL | truth | {"model": model}]} | deal)
    pools = [POOL | {name: value for name, value in truth.items() if name not in free}]
    calibration = {"model": model, "free": free}
    results = riskbatch.calibrate(
        job({"pools": pools, "quotes": quotes}, calibration=calibration, **MARKET), out=tmp_path
    )
    assert column(results, "fit_parameters", "value") == pytest.approx([truth[name] for name in free], rel=1e-5)
    assert column(results, "fitted_pools", "fit_status") == ["converged"]
    assert middles(tranche_quotes({"pools": tmp_path / "fitted_pools"} | deal)) == pytest.approx(middles(quotes))


def test_a_clock_whose_scale_is_free_is_undetermined():
    quotes = tranche_quotes({"pools": [POOL | BIRTH | {"model": "birth"}], "tranches": tranches((2.0, 5.0))})
    results = calibrate({"pools": [POOL | BIRTH], "quotes": quotes}, "birth", [*BIRTH, "clock_start"])
    statuses = dict(zip(*(column(results, "fit_parameters", name) for name in ("parameter", "status")), strict=True))
    assert statuses.pop("clock_reversion") == "converged"
    assert set(statuses.values()) == set(column(results, "fits", "status")) == {"undetermined"}


@pytest.mark.parametrize(
    ("copula", "truth", "fixed"),
    [
        ("gaussian", {"correlation": 0.45}, {}),
        ("student_t", {"degrees_of_freedom": 5.0}, {"correlation": 0.2}),
        ("double_t", {"factor_degrees_of_freedom": 4.0, "own_degrees_of_freedom": 7.0}, {"correlation": 0.3}),
        ("clayton", {"theta": 0.3}, {}),
        ("gumbel", {"kendall_tau": 0.3}, {"rotated": True}),
        ("frank", {"theta": 3.0}, {}),
        ("joe", {"theta": 1.3}, {"rotated": True}),
        ("bb1", {"alpha": 0.85, "theta": 0.24}, {}),
    ],
)
def test_a_copula_recovers_its_prices_and_runs_as_it_is(copula, truth, fixed, tmp_path):
    inputs = {"obligors": BOOK, "tranches": tranches((1.0,))}
    quotes = tranche_quotes(inputs, dependence={"copula": copula} | truth | fixed)
    settings = MARKET | {"dependence": fixed, "calibration": {"model": copula, "free": list(truth)}}
    results = riskbatch.calibrate(job({"obligors": BOOK, "quotes": quotes}, **settings), out=tmp_path)
    assert column(results, "fits", "status") == ["converged"]
    assert column(results, "fit_parameters", "value") == pytest.approx(list(truth.values()), rel=1e-4)
    again = tranche_quotes(inputs | {"portfolios": tmp_path / "fitted_portfolios"})
    assert middles(again) == pytest.approx(middles(quotes), rel=1e-4, abs=1e-9)


def test_a_fit_reaches_independence_across_values_that_its_copula_refuses():
    quotes = tranche_quotes({"obligors": BOOK, "tranches": tranches((1.0,))}, dependence={"copula": "independent"})
    results = calibrate({"obligors": BOOK, "quotes": quotes[:3]}, "gumbel", ["theta"])
    assert column(results, "fitted_portfolios", "theta") == [1.0]
    assert column(results, "fits", "status") == ["on_bound"]


def test_portfolios_keep_their_own_settings_and_those_without_quotes_are_passed_on():
    obligors = [row | {"portfolio_id": name} for name in "ab" for row in BOOK]
    own = [{"portfolio_id": "a", "copula": "clayton", "theta": 0.5, "rotated": True}, {"portfolio_id": "b"} | GAUSSIAN]
    quotes = tranche_quotes({"obligors": obligors, "portfolios": own, "tranches": tranches((1.0,))})[: len(BOUNDS)]
    results = calibrate({"obligors": obligors, "portfolios": own, "quotes": quotes}, "clayton", ["kendall_tau"])
    first, second = results["fitted_portfolios"].to_pylist()
    assert (first["kendall_tau"], first["theta"], first["rotated"]) == (pytest.approx(0.2), None, True)
    assert (second["copula"], second["correlation"], second["fit_status"]) == ("gaussian", "0.3", None)
    assert "no quotes" in results.manifest["warnings"][0]["examples"][0]


def test_compound_correlations_with_one_two_and_no_solutions():
    bounds = [(0.0, 0.03), (0.07, 0.15), (0.0, 1.0)]
    equity, index, mezzanine = tranche_quotes(
        {
            "obligors": BOOK,
            "tranches": [row | {"tranche_id": str(row["detachment"])} for row in tranches(bounds=bounds)],
        },
        dependence=GAUSSIAN | {"correlation": 0.2},
    )
    beyond = mezzanine | {"bid": 0.9, "ask": 0.91}
    results = calibrate({"obligors": BOOK, "quotes": [beyond, index, mezzanine, equity]}, "compound_correlation")
    rows = results["implied_correlations"].to_pylist()
    assert [row["status"] for row in rows] == ["converged", "undetermined", "two_solutions", "no_solution"]
    assert [row["correlation"] for row in rows] == [pytest.approx(0.2), None, pytest.approx(0.2), None]
    other = GAUSSIAN | {"correlation": rows[2]["second_correlation"]}
    assert other["correlation"] > 0.21
    again = tranche_quotes({"obligors": BOOK, "tranches": tranches(bounds=bounds[1:2])}, dependence=other)
    assert middles(again) == pytest.approx(middles([mezzanine]))
    assert column(results, "quote_fits", "model_value")[3] is None
    assert column(results, "fits", "status") == ["no_solution"]
    alone = calibrate({"obligors": BOOK, "quotes": [mezzanine]}, "gaussian", ["correlation"])
    (row,) = alone["fit_parameters"].to_pylist()
    assert sorted([row["value"], row["second_value"]]) == pytest.approx([0.2, other["correlation"]], abs=1e-5)


def curve(correlations, **more):
    return [
        {"detachment": top, "base_correlation": c} | more for (_, top), c in zip(BOUNDS, correlations, strict=False)
    ]


def test_base_correlations_recover_their_curves_and_run_as_they_are(tmp_path):
    curves = curve([0.2, 0.25, 0.33, 0.5], maturity=2.0) + curve([0.15, 0.22, 0.3, 0.45], maturity=5.0)
    inputs = {"obligors": BOOK, "tranches": tranches((2.0, 5.0))}
    quotes = tranche_quotes(inputs | {"base_correlations": curves}, dependence=GAUSSIAN)
    fitting = job({"obligors": BOOK, "quotes": quotes}, calibration={"model": "base_correlation"}, **MARKET)
    with pytest.warns(riskbatch.AccuracyWarning, match="0.3-1 at 2y, 0.3-1 at 5y undetermined"):
        results = riskbatch.calibrate(fitting, out=tmp_path)
    found = column(results, "fitted_base_correlations", "base_correlation")
    assert found == pytest.approx([point["base_correlation"] for point in curves], abs=1e-6)
    assert column(results, "quote_fits", "error") == pytest.approx([0] * 10, abs=1e-8)
    again = tranche_quotes(inputs | {"base_correlations": tmp_path / "fitted_base_correlations"}, dependence=GAUSSIAN)
    assert middles(again) == pytest.approx(middles(quotes))


def test_base_correlations_stop_at_a_quote_that_none_meets():
    quotes = tranche_quotes({"obligors": BOOK, "tranches": tranches(bounds=BOUNDS[:3])}, dependence=GAUSSIAN)
    quotes[1] |= {"bid": 3.0, "ask": 3.1}
    results = calibrate({"obligors": BOOK, "quotes": quotes}, "base_correlation")
    assert column(results, "implied_correlations", "status") == ["converged", "no_solution", "no_solution"]
    assert column(results, "fitted_base_correlations", "base_correlation") == [pytest.approx(0.3)]
    with pytest.raises(riskbatch.InputError, match=r"attachment, value 0\.07.*no gap"):
        calibrate({"obligors": BOOK, "quotes": quotes[::2]}, "base_correlation")


def priced(terms, correlation=0.9, **inputs):
    dependence = GAUSSIAN | {"correlation": correlation}
    priced_job = job({"obligors": BOOK, "tranches": terms} | inputs, dependence=dependence, **FIVE_YEARS)
    return riskbatch.run(priced_job)["tranche_prices"].to_pylist()


def test_a_tranche_is_the_difference_of_two_interpolated_base_tranches():
    curves = curve([0.2, 0.3, 0.5], maturity=3.0) + curve([0.1, 0.2, 0.3], maturity=5.0)
    (tranche,) = priced(tranches((4.0,), [(0.05, 0.11)]), base_correlations=curves)
    (lower,), (upper,) = priced(tranches((4.0,), [(0.0, 0.05)]), 0.2), priced(tranches((4.0,), [(0.0, 0.11)]), 0.325)
    for leg in ("protection_leg", "annuity"):
        assert tranche[leg] == pytest.approx((0.11 * upper[leg] - 0.05 * lower[leg]) / 0.06)


def test_a_flat_curve_prices_as_its_copula_and_warns_beyond_its_points():
    with pytest.warns(riskbatch.AccuracyWarning, match="beyond the points"):
        flat = priced(tranches(), base_correlations=curve([0.3, 0.3]))
    assert [row["par_spread"] for row in flat] == pytest.approx(
        [row["par_spread"] for row in priced(tranches(), 0.3)], rel=1e-5
    )


def test_a_steep_curve_warns_of_its_negative_spread():
    with pytest.warns(riskbatch.AccuracyWarning, match="negative spread"):
        (row,) = priced(tranches(bounds=BOUNDS[1:2]), base_correlations=curve([0.01, 0.95]))
    assert row["par_spread"] < 0


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (curve([0.2]) * 2, "is repeated"),
        (curve([20.0]), "percentage"),
        (curve([0.2]) + curve([0.2], maturity=5.0), "all of a curve's rows or none"),
        (curve([0.2], portfolio_id="other"), "no rows in base_correlations"),
    ],
)
def test_bad_curves_are_refused(points, message):
    with pytest.raises(riskbatch.InputError, match=message):
        priced(tranches(), base_correlations=points)
